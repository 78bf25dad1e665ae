"""Lorenz (1963): chaotic convection in three variables.

    dx/dt = sigma (y - x)    dy/dt = rho x - y - x z    dz/dt = x y - beta z

The state is the three numbers `x`, `y` and `z`, or one variable that holds them in that order.
"""

from collections.abc import Sequence

import numpy as np

from enkf_tasks.models.builtin import BuiltinModel, FirstGuess, coefficient, on_a_line, runge_kutta

MODEL = BuiltinModel(coefficients=("sigma", "rho", "beta"), components=("x", "y", "z"))


def first_guess(variables: Sequence[str] = ("x", "y", "z"), **_: float) -> FirstGuess:
    """Return the point on the attractor from which Evensen (2009) starts."""
    point = np.array([1.508870, -1.531271, 25.46091])
    if len(variables) == 1:
        return on_a_line(variables[0], point)
    return {name: ((), np.array(value)) for name, value in zip("xyz", point, strict=True)}


def step(
    state: dict[str, np.ndarray],
    start: float,
    end: float,
    *,
    variables: Sequence[str] = ("x", "y", "z"),
    sigma: float = 10.0,
    rho: float = 28.0,
    beta: float = 8 / 3,
    dt: float = 0.01,
) -> dict[str, np.ndarray]:
    together = len(variables) == 1
    points = state[variables[0]].T if together else np.stack([state[name] for name in "xyz"])
    s, r, b = (
        coefficient(state, name, option, points.ndim - 1)
        for name, option in zip(MODEL.coefficients, (sigma, rho, beta), strict=True)
    )

    def tendency(points: np.ndarray) -> np.ndarray:
        x, y, z = points
        return np.array([s * (y - x), (r - z) * x - y, x * y - b * z])

    points = runge_kutta(tendency, points, end - start, dt)
    return {variables[0]: points.T} if together else dict(zip("xyz", points, strict=True))
