"""One number that drifts, solved exactly (Evensen 2003, equation 124). With `noise` it is a random walk.

    dx/dt = trend + bias - damping x

If the variable has dimensions, each of its cells is such a number.
"""

from collections.abc import Sequence

import numpy as np

from enkf_tasks.models.builtin import BuiltinModel, FirstGuess, coefficient

MODEL = BuiltinModel(coefficients=("trend", "bias", "damping"), coefficient_fields=True)


def first_guess(variables: Sequence[str] = ("x",), initial: float = 0.0, **_: float) -> FirstGuess:
    return {variables[0]: ((), np.array(float(initial)))}


def step(
    state: dict[str, np.ndarray],
    start: float,
    end: float,
    *,
    variables: Sequence[str] = ("x",),
    initial: float = 0.0,
    trend: float = 0.0,
    bias: float = 0.0,
    damping: float = 0.0,
) -> dict[str, np.ndarray]:
    """Advance the one variable. `initial` is for the first guess."""
    x = state[variables[0]]
    drift = coefficient(state, "trend", trend, x.ndim) + coefficient(state, "bias", bias, x.ndim)
    rate = np.asarray(coefficient(state, "damping", damping, x.ndim), float)
    span = np.divide(
        -np.expm1(-rate * (end - start)), rate, np.full(rate.shape, end - start, float), where=rate != 0
    )
    return {variables[0]: x + span * (drift - rate * x)}
