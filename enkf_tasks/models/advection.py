"""Linear advection round a ring of cells, solved exactly (Evensen 2009).

du/dt + speed du/dx = 0, with x counted in cells
"""

from collections.abc import Sequence

import numpy as np

from enkf_tasks.models.builtin import BuiltinModel, FirstGuess, coefficient, on_a_line

MODEL = BuiltinModel(coefficients=("speed",), smallest_ring=2)


def first_guess(variables: Sequence[str] = ("u",), size: int = 1000, **_: float) -> FirstGuess:
    """Return zeros, to which `ensemble.perturb` adds the waves."""
    return on_a_line(variables[0], np.zeros(size))


def _shifted(u: np.ndarray, cells: float) -> np.ndarray:
    """Return u moved by `cells`. A fraction shifts each wave's phase, since interpolation would damp it."""
    if abs(cells - round(cells)) < 1e-9:
        return np.roll(u, round(cells))
    return np.fft.irfft(np.fft.rfft(u) * np.exp(-2j * np.pi * np.fft.rfftfreq(len(u)) * cells), len(u))


def step(
    state: dict[str, np.ndarray],
    start: float,
    end: float,
    *,
    variables: Sequence[str] = ("u",),
    size: int = 1000,
    speed: float = 1.0,
) -> dict[str, np.ndarray]:
    """Advance the one variable (member, cell). `size` is for the first guess."""
    members = state[variables[0]]
    cells = np.broadcast_to(coefficient(state, "speed", speed, 1) * (end - start), len(members))
    return {variables[0]: np.stack([_shifted(u, float(by)) for u, by in zip(members, cells, strict=True)])}
