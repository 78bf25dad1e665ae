"""Ensemble data assimilation from one YAML file.

The names in `__all__`, here and in `enkf_tasks.maths` and `enkf_tasks.figures`, are the public Python
interface. Every other module is internal.
"""

from typing import TYPE_CHECKING, Any

from enkf_tasks.bundled import snakefile
from enkf_tasks.errors import EnkfError

if TYPE_CHECKING:
    from enkf_tasks.results import Run, open_run

# Every release has a version of its own: dask workers are checked against it, and results folders record it.
__version__ = "0.2.0"
__all__ = ["EnkfError", "Run", "__version__", "open_run", "snakefile"]


def __getattr__(name: str) -> Any:
    # These are imported late, so that a member's job does not have to wait for xarray and dask.
    if name in ("Run", "open_run"):
        from enkf_tasks import results

        return getattr(results, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
