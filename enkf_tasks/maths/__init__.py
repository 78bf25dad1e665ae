"""Arrays in, arrays out. Imports NumPy and SciPy alone.

Members lie on the last axis, as the columns of A do in the papers. N is the number of members and m the
number of observations. Leading axes, written `...`, are a batch of places. A prime is a transpose.

The names in `__all__` are public, and docs/python.md shows them at work. The modules are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from enkf_tasks.maths.checked import (
        denkf,
        gaspari_cohn,
        inflate,
        log_likelihood,
        rotation,
        serial_sqrt,
        sqrt,
        stochastic,
        subspace,
        whiten,
    )
    from enkf_tasks.maths.flawed import one_sided_sqrt, summed_svd
    from enkf_tasks.maths.in_memory import analyse, backward_smoother, enks, weights
    from enkf_tasks.maths.kalman import extended_kalman_filter, kalman_filter, rts_smoother

__all__ = [
    "analyse",
    "backward_smoother",
    "denkf",
    "enks",
    "extended_kalman_filter",
    "gaspari_cohn",
    "inflate",
    "kalman_filter",
    "log_likelihood",
    "one_sided_sqrt",
    "rotation",
    "rts_smoother",
    "serial_sqrt",
    "sqrt",
    "stochastic",
    "subspace",
    "summed_svd",
    "weights",
    "whiten",
]


def __getattr__(name: str) -> Any:
    # Every member job imports this package, and must not pay for what it does not use.
    for module in ("checked", "in_memory", "kalman", "flawed") if name in __all__ else ():
        if found := getattr(import_module(f"{__name__}.{module}"), name, None):
            globals()[name] = found
            return found
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
