"""Lorenz (1996): chaotic waves on a ring of cells.

dx(i)/dt = (x(i+1) - x(i-2)) x(i-1) - x(i) + forcing
"""

from collections.abc import Sequence

import numpy as np

from enkf_tasks.models.builtin import BuiltinModel, FirstGuess, coefficient, on_a_line, runge_kutta

MODEL = BuiltinModel(coefficients=("forcing",), coefficient_fields=True, smallest_ring=4)


def first_guess(variables: Sequence[str] = ("x",), size: int = 40, **_: float) -> FirstGuess:
    """Return a point on the attractor of forcing 8. A truth with another forcing starts there too."""
    start = 8 + (np.arange(size) ** 2 % 37) / 37
    return on_a_line(variables[0], step({"x": start[None]}, 0, 10)["x"][0])


def step(
    state: dict[str, np.ndarray],
    start: float,
    end: float,
    *,
    variables: Sequence[str] = ("x",),
    size: int = 40,
    forcing: float = 8.0,
    dt: float = 0.05,
) -> dict[str, np.ndarray]:
    """Advance the one variable (member, cell). `size` is for the first guess."""
    drive = coefficient(state, "forcing", forcing, 2)

    def tendency(x: np.ndarray) -> np.ndarray:
        ring = np.concatenate([x[:, -2:], x, x[:, :1]], axis=1)
        return (ring[:, 3:] - ring[:, :-3]) * ring[:, 1:-2] - x + drive

    return {variables[0]: runge_kutta(tendency, state[variables[0]], end - start, dt)}
