"""The filter's weights: a cycle's X5 and its inflation, which turn the forecast into the analysis."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from enkf_tasks.analysis.apply import PointWeights
from enkf_tasks.analysis.context import Assimilation
from enkf_tasks.analysis.correlation import CorrelationWeights
from enkf_tasks.grids.grid import Grid
from enkf_tasks.grids.interpolation import Stencil
from enkf_tasks.grids.places import Places
from enkf_tasks.grids.variable import Variable
from enkf_tasks.maths.inflation import inflate, inflate_observed, observed_factor, relax
from enkf_tasks.maths.update import (
    ByValue,
    anomalies,
    increment,
    mix,
    multiply_anomalies,
    spread_of_anomalies,
)
from enkf_tasks.plan import Inflation
from enkf_tasks.store.folder import CycleFolder
from enkf_tasks.store.groups import Kind, group_number
from enkf_tasks.store.reading import read_arrays
from enkf_tasks.store.weights import Weights

# These are the names under which inflation.npz holds the arrays of `auto`. They are part of the format of a
# results folder. The last three are the fields of `InflationMemory`.
STORED_NAMES = {
    "sampling_threshold": "chance",
    "steady_log_factor": "memory/steady",
    "factor_variance": "memory/doubt",
    "lagged_increments": "memory/trail",
}


def _add_into(own: np.ndarray, other: np.ndarray) -> np.ndarray:
    own += other
    return own


def _increment_with_auto(
    A: np.ndarray, D: np.ndarray, factor: np.ndarray, sampling_threshold: np.ndarray
) -> np.ndarray:
    """Return what A @ X5 followed by `inflate_observed` adds to A, in half their passes over the values."""
    deviations = anomalies(A)
    before, change = spread_of_anomalies(deviations), multiply_anomalies(deviations, D)
    deviations += change
    deviations -= deviations.mean(axis=-1, keepdims=True)
    deviations *= (
        observed_factor(
            before[..., None], spread_of_anomalies(deviations)[..., None], factor, sampling_threshold
        )
        - 1
    )
    return _add_into(change, deviations)


@dataclass(frozen=True)
class FilterWeights:
    """A cycle's stored weights, and the inflation `factor` and the `sampling_threshold` at each place.

    `static` holds the weights on a static ensemble's anomalies, and `by_value` those of the groups that are
    localised by correlation, under the groups' numbers.
    """

    weights: Weights
    static: Weights | None
    factor: np.ndarray
    sampling_threshold: np.ndarray
    settings: Inflation
    members: int
    by_value: Mapping[int, ByValue]

    @classmethod
    def of(cls, assimilation: Assimilation, folder: CycleFolder, members: int) -> "FilterWeights":
        stored, weights = read_arrays(folder.inflation), Weights.of(folder)
        settings = Inflation(*(stored[name].item() for name in ("method", "value", "apply_to", "everywhere")))
        static = replace(weights, path=folder.static_x5) if folder.static_x5.exists() else None
        factor = stored["factor"]
        threshold = stored.get(STORED_NAMES["sampling_threshold"], np.zeros_like(factor))
        by_value = {}
        for number in (n for n, group in enumerate(weights.groups) if group.kind == Kind.BY_CORRELATION):
            by_value[number] = CorrelationWeights.of(assimilation, folder, weights.of_group(number))
        return cls(weights, static, factor, threshold, settings, members, by_value)

    @property
    def places(self) -> Places:
        return self.weights.places

    def changes(self, variable: Variable) -> bool:
        return not self.weights.of_variable(variable.name).changes_nothing

    def at(self, stencil: Stencil, in_place: bool = False) -> Callable[[Variable], PointWeights]:
        """Interpolate the weights to the points of a stencil, and return each variable's operator there.

        With `in_place`, the operator may overwrite the values that it is given.
        """
        if not (groups := self.weights.groups):
            return self._of_group(stencil, in_place, 0)
        of_group = cache(partial(self._of_group, stencil, in_place))
        return lambda variable: of_group(group_number(groups, variable.name))(variable)

    def _of_group(self, stencil: Stencil, in_place: bool, number: int) -> Callable[[Variable], PointWeights]:
        weights = self.weights.of_group(number)
        D = self.by_value.get(number) or weights.at(stencil)
        D_static = self.static.of_group(number).at(stencil) if self.static else None
        places = weights.first_place + stencil.index
        factor = 1 + ((self.factor[places] - 1) * stencil.weight).sum(axis=1)[:, None, None]
        threshold = (self.sampling_threshold[places] * stencil.weight).sum(axis=1)[:, None, None]
        return partial(_InflatedWeights, self, weights.shared, D, D_static, factor, threshold, in_place)

    def around(self, grid: Grid, points: np.ndarray) -> Callable[[Variable], PointWeights]:
        return self.at(self.places.around(grid, points), in_place=True)


@dataclass(frozen=True)
class _InflatedWeights(PointWeights):
    """X5 = shared + D at some points, followed by the inflation that suits the `variable`."""

    cycle: FilterWeights
    shared: np.ndarray | None
    D: np.ndarray | ByValue | None
    D_static: np.ndarray | None
    factor: np.ndarray
    threshold: np.ndarray
    in_place: bool
    variable: Variable

    def __rmatmul__(self, A: np.ndarray) -> np.ndarray:
        D, variable, settings, shared = self.D, self.variable, self.cycle.settings, self.shared
        A, static = A[..., : self.cycle.members], A[..., self.cycle.members :]
        factor, threshold = (each.astype(A.dtype, copy=False) for each in (self.factor, self.threshold))
        method, inflating = settings.method, bool((self.factor != 1).any())

        # The usual case is done in the fewest passes over the values.
        plain = variable.is_state and shared is None and not self.cycle.static
        if (
            plain
            and isinstance(D, np.ndarray)
            and method != "relaxation"
            and (method == "auto" or not inflating)
        ):
            step = _increment_with_auto(A, D, factor, threshold) if inflating else increment(A, D)
            return _add_into(A, step) if self.in_place and not variable.transform else _add_into(step, A)

        if shared is not None and not (alive := shared.any(axis=1)).all():
            # The lost members' placeholders must not shift the mean about which inflation acts.
            A = np.where(alive, A, A[..., alive].mean(axis=-1, keepdims=True))
        if variable.is_state and inflating and settings.apply_to == "forecast":
            A = inflate(A, factor)
        forecast = mix(A, shared)
        analysis = forecast if D is None else _add_into(D(A) if callable(D) else increment(A, D), forecast)
        if self.D_static is not None and static.size:
            analysis = _add_into(increment(static, self.D_static), analysis)

        # The noise renews its own variance and parameters have their own guard, so neither is inflated.
        if not variable.is_state:
            analysis = analysis if D is None else variable.guard_spread(analysis, forecast)
        elif method == "relaxation":
            analysis = relax(analysis, forecast, settings.value)
        elif inflating and method == "auto":
            analysis = inflate_observed(analysis, forecast, factor, threshold)
        elif inflating and settings.apply_to == "analysis":
            analysis = inflate(analysis, factor)
        return np.concatenate([analysis, static], axis=-1) if static.size else analysis
