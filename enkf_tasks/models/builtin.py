"""What the small built-in models share.

Each module has `first_guess`, `step`, and `COEFFICIENTS`: the options for which a parameter or a forcing of
the same name stands in. `variables` are the names in the config's `state`. Only elementwise arithmetic runs
across members, so the rounding cannot depend on the batch.
"""

from collections.abc import Callable

import numpy as np

FirstGuess = dict[str, tuple[tuple[str, ...], np.ndarray]]


def on_a_line(variable: str, values: np.ndarray) -> FirstGuess:
    """The dimension counts from 0. It is `x`, or `i` if that is the variable's name."""
    dimension = "i" if variable == "x" else "x"
    return {dimension: ((dimension,), np.arange(len(values), dtype=float)), variable: ((dimension,), values)}


def coefficient(state: dict[str, np.ndarray], name: str, option: float, ndim: int) -> np.ndarray | float:
    """The members' own values if the state has any, with `ndim` axes; or else the option."""
    if name not in state:
        return option
    return state[name].reshape(state[name].shape + (1,) * (ndim - state[name].ndim))


def runge_kutta(
    tendency: Callable[[np.ndarray], np.ndarray], x: np.ndarray, duration: float, dt: float
) -> np.ndarray:
    """Fourth order, in equal steps of at most `dt`."""
    count = max(1, int(np.ceil(duration / dt - 1e-6)))
    h = duration / count
    # Whoever runs the model reports an overflow, with the member and the time.
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(count):
            k_1 = tendency(x)
            k_2 = tendency(x + h / 2 * k_1)
            k_3 = tendency(x + h / 2 * k_2)
            x = x + h / 6 * (k_1 + 2 * (k_2 + k_3) + tendency(x + h * k_3))
    return x
