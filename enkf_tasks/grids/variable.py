"""The variables that live on grids."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from enkf_tasks.grids.grid import Grid


@dataclass(frozen=True, eq=False)
class Variable:
    """A variable of the state, or the red noise q that drives one. Land is NaN."""

    name: str
    grid: Grid
    dtype: str
    attributes: dict[str, Any] = field(default_factory=dict)
    bounds: Sequence[float | None] = (None, None)
    is_noise: bool = False
    is_parameter: bool = False

    @property
    def is_state(self) -> bool:
        """Whether it is one of `state`, and so comes from the user's files."""
        return not (self.is_noise or self.is_parameter)

    def updated(self, A: np.ndarray, change: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """A after a linear `change` of its members, which lie on the last axis."""
        return change(A)

    def guarded(self, analysis: np.ndarray, forecast: np.ndarray) -> np.ndarray:
        """What takes the place of inflation for a variable that is not of the state."""
        return analysis

    @property
    def units(self) -> str:
        return str(self.attributes.get("units", ""))

    def clip(self, values: np.ndarray) -> np.ndarray:
        """Values brought inside the bounds, such that they stay inside when stored."""
        lower, upper = self.bounds
        if lower is None and upper is None:
            return values
        return np.clip(values, self._storable(lower, np.inf), self._storable(upper, -np.inf))

    def _storable(self, bound: float | None, inwards: float) -> float:
        if bound is None:
            return -inwards
        stored = np.dtype(self.dtype).type(bound)
        outside = float(stored) < bound if inwards > 0 else float(stored) > bound
        return float(np.nextafter(stored, type(stored)(inwards)) if outside else stored)


def noise_name(variable: str) -> str:
    return f"{variable}_noise"
