"""The variables that live on grids."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from enkf_tasks.grids.grid import Grid
from enkf_tasks.maths.inflation import keep_spread
from enkf_tasks.maths.transforms import Transform

# A member this much nearer to a bound than another is as good as on it: its logarithm would swamp the rest.
_ON_THE_BOUND = 1e-6


@dataclass(frozen=True, eq=False)
class Variable:
    """A variable of the state, a parameter, or red noise q. Land is NaN.

    `least_spread` is what the guard leaves a parameter, measured after its `transform`.
    """

    name: str
    grid: Grid
    dtype: str
    attributes: dict[str, Any] = field(default_factory=dict)
    bounds: Sequence[float | None] = (None, None)
    is_noise: bool = False
    is_parameter: bool = False
    transform: str | None = None
    least_spread: float = 0.0

    @property
    def is_state(self) -> bool:
        """Whether it is one of `state`, and so comes from the user's files."""
        return not (self.is_noise or self.is_parameter)

    @property
    def mapping(self) -> Transform | None:
        """The way to and from the values that are treated as Gaussian."""
        lower, upper = self.bounds
        if self.transform is None or lower is None:
            return None
        return Transform(lower, upper if self.transform == "logit" else None)

    def anamorphosis(self, A: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """Return the values that are treated as Gaussian, and a function that takes their analysis back.

        Members lie on the last axis. Without a transform, and in cells where a member is on a bound and so
        has no logarithm, the values are A itself. A value that the analysis leaves alone comes back exactly.
        """
        if (mapping := self.mapping) is None:
            return A, lambda after: after
        nearest = 0.0 if self.is_parameter else _ON_THE_BOUND
        clear = np.ones((*A.shape[:-1], 1), bool)
        for room in mapping.room(A):
            clear &= room.min(axis=-1, keepdims=True) > nearest * np.abs(room).max(axis=-1, keepdims=True)
        before = np.where(clear, mapping.forward(A), A)

        def restore(after: np.ndarray) -> np.ndarray:
            back = np.minimum(mapping.inverse(after), np.finfo(self.dtype).max)
            return np.where(after == before, A, np.where(clear, back, after))

        return before, restore

    def guarded(self, analysis: np.ndarray, forecast: np.ndarray) -> np.ndarray:
        """What takes the place of inflation for a variable that is not of the state."""
        if not self.least_spread:
            return analysis
        limits = np.array([self._storable(self.bounds[0], np.inf), self._storable(self.bounds[1], -np.inf)])
        lower, upper = self.mapping.forward(limits) if self.mapping else limits
        return keep_spread(analysis, forecast, self.least_spread, lower, upper)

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
        # A transformed parameter must stay off its bounds, where it would have no logarithm.
        outside |= self.is_parameter and bool(self.transform) and float(stored) == bound
        return float(np.nextafter(stored, type(stored)(inwards)) if outside else stored)


def noise_name(variable: str) -> str:
    return f"{variable}_noise"
