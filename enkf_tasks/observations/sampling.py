"""The cells around a source's observations on the grid of every variable that it reads.

Finding them can take scipy, so they are found once and kept in `Window.extra`. Dry cells are among them, and
are passed over when values are read.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from enkf_tasks.errors import EnkfError, suggest
from enkf_tasks.grids.grid import Grid
from enkf_tasks.grids.variable import Variable
from enkf_tasks.maths import spline
from enkf_tasks.plan import Source, Thickness

# Wet cells with less weight than this in all are too far off to stand for a place.
_LEAST_WEIGHT = 1e-3


@dataclass(frozen=True, eq=False)
class Corners:
    """Flat `index` and `weight`, both (m, corners). A row outside the grid has no weight."""

    index: np.ndarray
    weight: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Corners":
        return Corners(self.index[rows], self.weight[rows])

    @property
    def any_weight(self) -> np.ndarray:
        return self.weight.sum(axis=1) > _LEAST_WEIGHT

    def equals(self, other: "Corners") -> bool:
        return np.array_equal(self.index, other.index) and np.array_equal(self.weight, other.weight)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """(members, m, corners, ...) averaged over its wet corners; NaN where there are none.

        Corner by corner, so that the rounding does not depend on the number of members.
        """
        total, share = np.zeros((2, *values.shape[:2], *values.shape[3:]))
        for corner in range(self.weight.shape[1]):
            here = values[:, :, corner]
            weight = self.weight[:, corner].reshape(-1, *[1] * (here.ndim - 2)) * np.isfinite(here)
            total += np.where(weight > 0, here, 0) * weight
            share += weight
        return total / np.where(share > _LEAST_WEIGHT, share, np.nan)


@dataclass(frozen=True)
class Surroundings:
    """The `columns` around each observation, and the `cells`; None where its coordinates do not say.

    In layers, `cells` are those of the columns that reach the observation's depth.
    """

    columns: Corners | None
    cells: Corners | None


def whole_columns(values: np.ndarray, grid: Grid, index: np.ndarray) -> np.ndarray:
    """From (members, *grid), the columns with this `index`, as (members, *index.shape, *levels)."""
    if not grid.horizontal:
        return values[:, None][:, index]
    by_column = values.transpose(0, *(1 + axis for axis in (*grid.horizontal, *grid.levels)))
    key: tuple[slice | np.ndarray, ...] = (slice(None), *np.unravel_index(index, grid.surface.shape))
    return by_column[key]


def pack(depth: np.ndarray, found: Sequence[Surroundings]) -> np.ndarray:
    """One row of numbers per observation: its depth, then each set of corners after a heading.

    The heading is the number of corners; 0 for no set; or -n for the same as the n-th set that was stored,
    since most variables share their grid.
    """
    parts, stored = [depth[:, None]], list[Corners]()
    for corners in (each for around in found for each in (around.columns, around.cells)):
        same = [n for n, earlier in enumerate(stored, start=1) if corners and corners.equals(earlier)]
        if corners is None or same:
            parts.append(np.full((len(depth), 1), -same[0] if same else 0))
        else:
            parts += [np.full((len(depth), 1), corners.index.shape[1]), corners.index, corners.weight]
            stored.append(corners)
    return np.concatenate(parts, axis=1, dtype=float)


def unpack(extra: np.ndarray, names: Sequence[str]) -> tuple[np.ndarray, dict[str, Surroundings]]:
    """The inverse of `pack`, for one or more of its rows. Sets that were equal are one object."""
    sets, stored, at = list[Corners | None](), list[Corners](), 1
    for _ in range(2 * len(names)):
        count, at = int(extra[0, at]), at + 1
        if count > 0:
            index, weight = extra[:, at : at + count], extra[:, at + count : at + 2 * count]
            stored.append(Corners(index.astype(np.intp), weight))
            at += 2 * count
        sets.append(stored[-1] if count > 0 else stored[-count - 1] if count else None)
    return extra[:, 0], {name: Surroundings(*sets[2 * n : 2 * n + 2]) for n, name in enumerate(names)}


# The layers, over all members, that are worked on at once.
_VALUES_PER_PASS = 2**19
# Thicknesses are often float32, and their sum falls a little short of the bottom.
_THICKNESS_ROUNDING = 1e-6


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
            weight[rows] *= (total > 0) & (depth >= 0) & (depth <= total * (1 + _THICKNESS_ROUNDING))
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


def not_read(name: str, source: Source) -> EnkfError:
    return EnkfError(
        f"'{name}' is not among the variables that the operator gets. {suggest(str(name), source.reads)} It"
        f" gets those of `state` and `parameters`, as far as observations.{source.name}.reads allows."
    )


class Sampler:
    """One state, seen from the rows of a source whose `Window.extra` is given. Land is NaN."""

    def __init__(
        self,
        source: Source,
        named: Mapping[str, Variable],
        extra: np.ndarray,
        state: Mapping[str, np.ndarray],
    ) -> None:
        self._source, self._named, self._state = source, named, state
        self._depth, self._around = unpack(extra, source.reads)
        self._layers = Layers.of(source.variable, source.thickness, named) if source.thickness else None
        self._points: dict[str, np.ndarray] = {}
        self._columns: dict[str, np.ndarray] = {}

    def variable(self, name: str) -> Variable:
        if name not in self._around:
            raise not_read(name, self._source)
        return self._named[name]

    def at_points(self, name: str) -> np.ndarray:
        """(members, m)."""
        if name not in self._points:
            self._points[name] = self._interpolate(self.variable(name))
        return self._points[name]

    def in_columns(self, name: str) -> np.ndarray:
        """(members, m, *levels)."""
        if name not in self._columns:
            variable = self.variable(name)
            columns = self._columns_of(variable)
            self._columns[name] = columns.mean(whole_columns(self._state[name], variable.grid, columns.index))
        return self._columns[name]

    def lacking(self, member: int, row: int) -> tuple[list[str], list[str]]:
        """Of what was asked for so far: the variables with no value at a row, and those with dry levels."""
        asked = {name: np.isnan(each[member, row]) for name, each in (self._columns | self._points).items()}
        absent = [name for name, dry in asked.items() if dry.all()]
        return absent, [name for name, each in self._columns.items() if np.isnan(each[member, row]).any()]

    def _columns_of(self, variable: Variable) -> Corners:
        if columns := self._around[variable.name].columns:
            return columns
        raise EnkfError(
            f"the observations have no position on the grid of '{variable.name}'. Use"
            f" state['{variable.name}'], or place them on that grid by"
            f" observations.{self._source.name}.variable and .position."
        )

    def _interpolate(self, variable: Variable) -> np.ndarray:
        columns, cells, layers = self._columns_of(variable), self._around[variable.name].cells, self._layers
        if cells is None:
            raise EnkfError(
                f"'{variable.name}' has levels, and the observations do not say at which they are. Take all"
                f" of them by observations.column('{variable.name}')."
            )
        if layers and layers.hold(variable):
            beside = self._around[layers.thick.name].columns if layers.thick else columns
            profiles = Profiles(layers, variable, self._depth, cells, None if beside is columns else beside)
            return profiles.predict(self._state)
        values = self._state[variable.name]
        return cells.mean(values.reshape(len(values), -1)[:, cells.index])
