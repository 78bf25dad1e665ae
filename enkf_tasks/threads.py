"""How many threads work. dask supplies them all, so that rounding does not depend on the cores."""

import os


def use_one_blas_thread() -> None:
    """Takes effect only before numpy is imported."""
    for library in ("OMP_NUM", "OPENBLAS_NUM", "GOTO_NUM", "MKL_NUM", "BLIS_NUM", "VECLIB_MAXIMUM"):
        os.environ[f"{library}_THREADS"] = "1"


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
