"""The mathematics of the filters and smoothers, as functions of arrays. It imports only NumPy and SciPy.

Members lie on the last axis, as the columns of A do in the papers. There are n state values, N members and m
observations. Leading axes, written `...`, are a batch of P places, and a place is a point at which a local
analysis is computed. A prime is a transpose. docs/methods.md has a table of the symbols.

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
    if name in __all__:
        for module in ("checked", "in_memory", "kalman", "flawed"):
            if function := getattr(import_module(f"{__name__}.{module}"), name, None):
                globals()[name] = function
                return function
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
