"""Interpolating the members' variables to observations, on any variable's grid and between layers.

This serves sources with an `operator` or a `thickness`. Finding the cells around an observation can need
SciPy, so they are found once and kept in `Window.extra`. Masked cells are among them, and are passed over
when values are read.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from enkf_tasks.errors import EnkfError, suggest
from enkf_tasks.grids.grid import Grid
from enkf_tasks.grids.variable import Variable
from enkf_tasks.maths import spline
from enkf_tasks.plan import Source, Thickness

# Active cells whose weights sum to less than this are too far off to stand for a position.
_LEAST_WEIGHT = 1e-3
# How many layers, over all members and columns, are worked on at once.
_VALUES_PER_PASS = 2**19
# Thicknesses are often float32, and their sum falls a little short of the bottom.
_THICKNESS_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class Corners:
    """The cells around m observations: their flat `index` and their `weight`, both (m, corners).

    A row outside the grid has no weight.
    """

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
        """Average (members, m, corners, ...) over the active corners, with NaN where there are none.

        The sum goes corner by corner, so that the rounding does not depend on the number of members.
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
    """The `columns` and the `cells` around each observation. Each is None if its coordinates do not tell.

    In layers, `cells` are those of the columns that reach the observation's depth.
    """

    columns: Corners | None
    cells: Corners | None


def whole_columns(values: np.ndarray, grid: Grid, index: np.ndarray) -> np.ndarray:
    """Pick the columns with this `index` from (members, *grid), as (members, *index.shape, *levels)."""
    if not grid.horizontal:
        return values[:, None][:, index]
    by_column = values.transpose(0, *(1 + axis for axis in (*grid.horizontal, *grid.levels)))
    key: tuple[slice | np.ndarray, ...] = (slice(None), *np.unravel_index(index, grid.surface.shape))
    return by_column[key]


def pack(depth: np.ndarray, found: Sequence[Surroundings]) -> np.ndarray:
    """Make `Window.extra`: for each observation its depth, and then each set of corners after a heading.

    The heading is the number of corners, or 0 for no set. Since most variables share their grid, it may also
    be -n, which stands for the n-th set that was stored.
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
    """Undo `pack` for one or more of its rows. Sets of corners that were equal become one object."""
    sets, stored, at = list[Corners | None](), list[Corners](), 1
    for _ in range(2 * len(names)):
        count, at = int(extra[0, at]), at + 1
        if count > 0:
            index, weight = extra[:, at : at + count], extra[:, at + count : at + 2 * count]
            stored.append(Corners(index.astype(np.intp), weight))
            at += 2 * count
        sets.append(stored[-1] if count > 0 else stored[-count - 1] if count else None)
    return extra[:, 0], {name: Surroundings(*sets[2 * n : 2 * n + 2]) for n, name in enumerate(names)}


@dataclass(frozen=True)
class Layers:
    """The layers of a model whose cells hold means over layers.

    `observed` is the source's variable. The thicknesses are in `thickness_variable`, unless they are `fixed`.
    """

    observed: Variable
    thickness_variable: Variable | None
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
        """The slice that orders the layers from the top down.

        Unless cells have depths, the top is the end whose coordinate is nearer zero. `positive: up` is
        believed only of layer numbers, since models also give it to densities.
        """
        grid = self.observed.grid
        if grid.terrain and grid.follows_terrain:
            return slice(None, None, -1 if grid.terrain.downwards[0] else 1)
        axis = grid.axes[grid.levels[0]]
        numbered = axis.values[0] in (0, 1) and (np.diff(axis.values) == 1).all()
        upwards = numbered and axis.attributes.get("positive", "").lower() == "up"
        return slice(None, None, -1 if upwards or abs(axis.values[0]) > abs(axis.values[-1]) else 1)

    def fit(self, variable: Variable) -> bool:
        """Tell whether a variable has these layers, and no other levels."""
        return [variable.grid.shape[axis] for axis in variable.grid.levels] == [self.count]


@dataclass(frozen=True)
class Profiles:
    """Observations of a layered `variable`, each at a `depth` between some `columns`.

    Each column has a spline of its own. Where the thicknesses are on another grid, as for a staggered
    velocity, they are interpolated to the observation from `thickness_columns`.
    """

    layers: Layers
    variable: Variable
    depth: np.ndarray
    columns: Corners
    thickness_columns: Corners | None

    def reached(self, state: Mapping[str, np.ndarray]) -> tuple[Corners, np.ndarray]:
        """Find the columns that reach each depth, in a state of one member.

        Returns the columns, with no weight on those that miss the depth, and in each column the file's index
        of the layer that holds the depth.
        """
        weight, layer = self.columns.weight.copy(), np.zeros_like(self.columns.index)
        for rows in self._passes(1):
            place, top, thickness, _ = self._gather(state, rows)
            bottoms, depth = np.cumsum(thickness[0], axis=-1)[place], self.depth[rows, None] - top[0, place]
            total = bottoms[..., -1]
            weight[rows] *= (total > 0) & (depth >= 0) & (depth <= total * (1 + _THICKNESS_ROUNDING))
            layer[rows] = ((bottoms <= depth[..., None]) & (bottoms < total[..., None])).sum(axis=-1)
        return Corners(self.columns.index, weight), np.arange(self.layers.count)[self.layers.downwards][layer]

    def predict(self, state: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return the members' values at the observations, shaped (members, m)."""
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
        """Collect what the splines need, once for all the depths of a profile.

        Returns the index of each row's profile; the depth of the first active layer, shaped (members,
        profiles, corners); and the layers' thicknesses and means, which have the layers as one more axis.
        """
        layers, index, thickness_variable = (
            self.layers,
            self.columns.index[rows],
            self.layers.thickness_variable,
        )
        thickness_columns = self.thickness_columns.take(rows) if self.thickness_columns else None
        key = (
            np.hstack([index, thickness_columns.index, thickness_columns.weight])
            if thickness_columns
            else index
        )
        _, first, place = np.unique(key, axis=0, return_index=True, return_inverse=True)
        means = whole_columns(state[self.variable.name], self.variable.grid, index[first])
        if thickness_variable is None:
            thickness = np.array(layers.fixed)
        elif thickness_columns is None:
            thickness = whole_columns(state[thickness_variable.name], thickness_variable.grid, index[first])
        else:
            around = whole_columns(
                state[thickness_variable.name], thickness_variable.grid, thickness_columns.index[first]
            )
            thickness = thickness_columns.take(first).mean(np.maximum(around, 0))[:, :, None]
        thickness, means = (
            np.where(thickness > 0, thickness, 0)[..., layers.downwards],
            means[..., layers.downwards],
        )
        active = np.isfinite(means)
        # Masked layers above the water, as under an ice shelf, still count towards the depth.
        top = np.cumsum(thickness * ~np.logical_or.accumulate(active, axis=-1), axis=-1)[..., -1]
        return place.ravel(), top, thickness * active, means


def unknown_variable(name: str, source: Source) -> EnkfError:
    """Return the error for an operator that asks for a variable which it does not get."""
    return EnkfError(
        f"'{name}' is not among the variables that the operator gets. {suggest(str(name), source.reads)} It"
        f" gets those of `state` and `parameters`, as far as observations.{source.name}.reads allows."
    )


class Sampler:
    """Interpolates one state to the rows of a source, given their `Window.extra`. Masked cells are NaN."""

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
            raise unknown_variable(name, self._source)
        return self._named[name]

    def at_points(self, name: str) -> np.ndarray:
        """Return a variable at the observations, shaped (members, m)."""
        if name not in self._points:
            self._points[name] = self._interpolate(self.variable(name))
        return self._points[name]

    def in_columns(self, name: str) -> np.ndarray:
        """Return a variable at every level of the observations' columns, shaped (members, m, *levels)."""
        if name not in self._columns:
            variable = self.variable(name)
            columns = self._columns_of(variable)
            self._columns[name] = columns.mean(whole_columns(self._state[name], variable.grid, columns.index))
        return self._columns[name]

    def lacking(self, member: int, row: int) -> tuple[list[str], list[str]]:
        """Name the variables asked for so far that have no value at a row, and those with masked levels."""
        asked = {name: np.isnan(each[member, row]) for name, each in (self._columns | self._points).items()}
        absent = [name for name, masked in asked.items() if masked.all()]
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
        if layers and layers.fit(variable):
            thickness_columns = (
                self._around[layers.thickness_variable.name].columns if layers.thickness_variable else columns
            )
            profiles = Profiles(
                layers,
                variable,
                self._depth,
                cells,
                None if thickness_columns is columns else thickness_columns,
            )
            return profiles.predict(self._state)
        values = self._state[variable.name]
        return cells.mean(values.reshape(len(values), -1)[:, cells.index])
