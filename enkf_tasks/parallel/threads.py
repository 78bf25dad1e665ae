"""Keeping the numerical libraries to one thread each. This module must be importable before NumPy.

All threads come from dask instead, so that rounding does not depend on the number of cores.
"""

import os
import threading


def thread_variables(threads: int) -> dict[str, str]:
    """Return the environment variables that set the number of threads in BLAS and similar libraries."""
    libraries = (
        "OMP_NUM",
        "OPENBLAS_NUM",
        "GOTO_NUM",
        "MKL_NUM",
        "BLIS_NUM",
        "VECLIB_MAXIMUM",
        "NUMEXPR_NUM",
    )
    return {f"{library}_THREADS": str(threads) for library in libraries}


def use_one_blas_thread() -> None:
    """Limit BLAS to one thread. This takes effect only if NumPy has not been imported yet."""
    os.environ.update(thread_variables(1))


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


# The NetCDF library lets one thread in at a time, whichever file it is for.
NETCDF_LOCK = threading.RLock()
