"""What the built-in models share.

A built-in model is a module of this package, named in `BUILTIN_MODELS` in config/model.py. It has:

- `MODEL`, a `BuiltinModel` that says which states and parameters suit it;
- `first_guess(variables, **options)`, which returns its initial state;
- `step(state, start, end, *, variables, ...)`, whose other keyword arguments are its options.

`variables` are the names under `state` in the config. A model must use only elementwise arithmetic across
members, so that its rounding cannot depend on how they are batched.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

# The dimensions and the values of each variable and each coordinate.
FirstGuess = dict[str, tuple[tuple[str, ...], np.ndarray]]


@dataclass(frozen=True)
class BuiltinModel:
    """What planning checks a config against. By default the state is one variable of any name and shape."""

    coefficients: tuple[str, ...] = ()
    """The options that a parameter or a forcing of the same name replaces; see `coefficient`."""
    coefficient_fields: bool = False
    """Whether a coefficient may differ from cell to cell."""
    smallest_ring: int | None = None
    """If the state is one periodic dimension, the fewest cells that it may have."""
    components: tuple[str, ...] = ()
    """If the state is a few numbers, their names. They may be separate variables, or one that holds all."""
    own_names: bool = False
    """Whether the model names its variables itself. It then gets no `variables`, and carries others along."""


def on_a_line(variable: str, values: np.ndarray) -> FirstGuess:
    """Return a first guess along a dimension that counts from 0, named `x`, or `i` if the variable is `x`."""
    dimension = "i" if variable == "x" else "x"
    return {dimension: ((dimension,), np.arange(len(values), dtype=float)), variable: ((dimension,), values)}


def coefficient(state: dict[str, np.ndarray], name: str, option: float, ndim: int) -> np.ndarray | float:
    """Return the members' own values of a coefficient, with `ndim` axes, or the option if they have none."""
    if name not in state:
        return option
    return state[name].reshape(state[name].shape + (1,) * (ndim - state[name].ndim))


def runge_kutta(
    tendency: Callable[[np.ndarray], np.ndarray], x: np.ndarray, duration: float, dt: float
) -> np.ndarray:
    """Integrate dx/dt = tendency(x) by the fourth-order Runge-Kutta method, in equal steps of at most dt."""
    count = max(1, int(np.ceil(duration / dt - 1e-6)))
    h = duration / count
    # The caller of the model reports an overflow, with the member and the time.
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(count):
            k_1 = tendency(x)
            k_2 = tendency(x + h / 2 * k_1)
            k_3 = tendency(x + h / 2 * k_2)
            x = x + h / 6 * (k_1 + 2 * (k_2 + k_3) + tendency(x + h * k_3))
    return x
