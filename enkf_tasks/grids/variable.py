"""A variable on a grid, with its bounds and its Gaussian anamorphosis."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from enkf_tasks.grids.grid import Grid
from enkf_tasks.maths.inflation import keep_spread
from enkf_tasks.maths.transforms import Transform, UniformTransform

# A member counts as on a bound if its distance to it is under this fraction of the farthest member's. Its
# logarithm would otherwise outweigh all the others.
_ON_THE_BOUND = 1e-6


@dataclass(frozen=True, eq=False)
class Variable:
    """A variable of the state, a parameter, or a red noise. Masked cells hold NaN.

    `least_spread` is the spread that a parameter keeps after an analysis, measured after its `transform`.
    That is `log` or `logit`, or else the distribution `uniform` or `log_uniform`, which is made normal.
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
        """Return whether the variable is listed under `state`, and so comes from the user's files."""
        return not (self.is_noise or self.is_parameter)

    @property
    def mapping(self) -> Transform | UniformTransform | None:
        """Return the transform to and from the values that are treated as Gaussian, if there is one."""
        lower, upper = self.bounds
        if self.transform is None or lower is None:
            return None
        if self.transform in ("uniform", "log_uniform") and upper is not None:
            return UniformTransform(lower, upper, self.transform == "log_uniform")
        return Transform(lower, upper if self.transform == "logit" else None)

    def anamorphosis(self, A: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """Return the values that are treated as Gaussian, and a function that takes their analysis back.

        Members lie on the last axis. Without a transform, and in cells where a member is on a bound and so
        has no logarithm, the values are A itself. A value that the analysis leaves alone comes back exactly.
        """
        if (mapping := self.mapping) is None:
            return A, lambda after: after
        nearest = 0.0 if self.is_parameter else _ON_THE_BOUND
        off_bounds = np.ones((*A.shape[:-1], 1), bool)
        for distance in mapping.distances_to_bounds(A):
            farthest = np.abs(distance).max(axis=-1, keepdims=True)
            off_bounds &= distance.min(axis=-1, keepdims=True) > nearest * farthest
        before = np.where(off_bounds, mapping.forward(A), A)

        def restore(after: np.ndarray) -> np.ndarray:
            back = np.minimum(mapping.inverse(after), np.finfo(self.dtype).max)
            return np.where(after == before, A, np.where(off_bounds, back, after))

        return before, restore

    def guard_spread(self, analysis: np.ndarray, forecast: np.ndarray) -> np.ndarray:
        """Return the analysis, widened to `least_spread`. Parameters get this in place of inflation."""
        if not self.least_spread:
            return analysis
        limits = np.array([self._storable(self.bounds[0], np.inf), self._storable(self.bounds[1], -np.inf)])
        lower, upper = self.mapping.forward(limits) if self.mapping else limits
        return keep_spread(analysis, forecast, self.least_spread, lower, upper)

    @property
    def units(self) -> str:
        return str(self.attributes.get("units", ""))

    def clip(self, values: np.ndarray) -> np.ndarray:
        """Return the values brought inside the bounds, such that they stay inside when they are stored."""
        lower, upper = self.bounds
        if lower is None and upper is None:
            return values
        return np.clip(values, self._storable(lower, np.inf), self._storable(upper, -np.inf))

    def _storable(self, bound: float | None, inwards: float) -> float:
        """Return the nearest value to a bound that the variable's precision can hold without crossing it."""
        if bound is None:
            return -inwards
        stored = np.dtype(self.dtype).type(bound)
        outside = float(stored) < bound if inwards > 0 else float(stored) > bound
        # A transformed parameter must stay off its bounds, where it would have no logarithm.
        outside |= self.is_parameter and bool(self.transform) and float(stored) == bound
        return float(np.nextafter(stored, type(stored)(inwards)) if outside else stored)


def noise_name(variable: str) -> str:
    """Return the name under which a variable's red noise is stored."""
    return f"{variable}_noise"
