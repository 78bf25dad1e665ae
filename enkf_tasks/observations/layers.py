"""Values at a depth, in a model whose cells hold means over layers."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from enkf_tasks.grids.variable import Variable
from enkf_tasks.maths import spline
from enkf_tasks.observations.surroundings import Corners, whole_columns
from enkf_tasks.plan import Thickness

# The layers, over all members, that are worked on at once.
_VALUES_PER_PASS = 2**19
# Thicknesses are often float32, and their sum falls a little short of the bottom.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Layers:
    """`observed` is the source's variable, and `thick` holds the thicknesses unless they are `fixed`."""

    observed: Variable
    thick: Variable | None
    fixed: tuple[float, ...]

    @classmethod
    def of(cls, observed: str, thickness: Thickness, named: Mapping[str, Variable]) -> "Layers":
        return cls(
            named[observed], named[thickness.variable] if thickness.variable else None, thickness.fixed
        )

    @property
    def count(self) -> int:
        return self.observed.grid.shape[self.observed.grid.levels[0]]

    @property
    def downwards(self) -> slice:
        """Unless cells have depths, the top is the end whose coordinate is nearer zero.

        `positive: up` is believed only of layer numbers, since models also give it to densities.
        """
        grid = self.observed.grid
        if grid.terrain and grid.follows_terrain:
            return slice(None, None, -1 if grid.terrain.downwards[0] else 1)
        axis = grid.axes[grid.levels[0]]
        numbered = axis.values[0] in (0, 1) and (np.diff(axis.values) == 1).all()
        upwards = numbered and axis.attributes.get("positive", "").lower() == "up"
        return slice(None, None, -1 if upwards or abs(axis.values[0]) > abs(axis.values[-1]) else 1)

    def hold(self, variable: Variable) -> bool:
        return [variable.grid.shape[axis] for axis in variable.grid.levels] == [self.count]


@dataclass(frozen=True)
class Profiles:
    """Observations of `variable` at a `depth`, amid its `columns`.

    Each column has a spline of its own. Where the thicknesses are on another grid, as for a staggered
    velocity, they are interpolated to the observation from the columns `beside`.
    """

    layers: Layers
    variable: Variable
    depth: np.ndarray
    columns: Corners
    beside: Corners | None

    def reached(self, state: Mapping[str, np.ndarray]) -> tuple[Corners, np.ndarray]:
        """In a state of one member: the columns, with no weight left on those that miss the depth; and in
        each, the file's number of the layer that holds it."""
        weight, layer = self.columns.weight.copy(), np.zeros_like(self.columns.index)
        for rows in self._passes(1):
            place, top, thickness, _ = self._gather(state, rows)
            bottoms, depth = np.cumsum(thickness[0], axis=-1)[place], self.depth[rows, None] - top[0, place]
            total = bottoms[..., -1]
            weight[rows] *= (total > 0) & (depth >= 0) & (depth <= total * (1 + _ROUNDING))
            layer[rows] = ((bottoms <= depth[..., None]) & (bottoms < total[..., None])).sum(axis=-1)
        return Corners(self.columns.index, weight), np.arange(self.layers.count)[self.layers.downwards][layer]

    def predict(self, state: Mapping[str, np.ndarray]) -> np.ndarray:
        """(members, m)."""
        members, count = len(state[self.variable.name]), self.layers.count
        predicted = np.empty((members, len(self.depth)))
        for rows in self._passes(members):
            place, top, thickness, means = self._gather(state, rows)
            fitted = spline.fit(thickness.reshape(-1, count), means.reshape(-1, count))
            column = np.arange(top.size).reshape(top.shape)[:, place]
            values = fitted.at(column, self.depth[rows, None] - top[:, place])
            predicted[:, rows] = self.columns.take(rows).mean(values)
        return predicted

    def _passes(self, members: int) -> list[slice]:
        size = max(1, _VALUES_PER_PASS // (members * self.columns.index.shape[1] * self.layers.count))
        return [slice(first, first + size) for first in range(0, len(self.depth), size)]

    def _gather(self, state: Mapping[str, np.ndarray], rows: slice) -> tuple[np.ndarray, ...]:
        """Each row's place, which the depths of one profile share; and for the columns around each place:
        the depth of the first wet layer (members, places, corners), and with the layers as one more axis,
        their thicknesses and means."""
        layers, index, thick = self.layers, self.columns.index[rows], self.layers.thick
        beside = self.beside.take(rows) if self.beside else None
        key = np.hstack([index, beside.index, beside.weight]) if beside else index
        _, first, place = np.unique(key, axis=0, return_index=True, return_inverse=True)
        means = whole_columns(state[self.variable.name], self.variable.grid, index[first])
        if thick is None:
            thickness = np.array(layers.fixed)
        elif beside is None:
            thickness = whole_columns(state[thick.name], thick.grid, index[first])
        else:
            around = whole_columns(state[thick.name], thick.grid, beside.index[first])
            thickness = beside.take(first).mean(np.maximum(around, 0))[:, :, None]
        thickness, means = (
            np.where(thickness > 0, thickness, 0)[..., layers.downwards],
            means[..., layers.downwards],
        )
        wet = np.isfinite(means)
        # Dry layers above the water, as under an ice shelf, still count towards the depth.
        top = np.cumsum(thickness * ~np.logical_or.accumulate(wet, axis=-1), axis=-1)[..., -1]
        return place.ravel(), top, thickness * wet, means
