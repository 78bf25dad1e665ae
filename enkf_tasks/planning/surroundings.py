"""Placing a source's observations on the grids of all the variables that predicting them takes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from enkf_tasks.grids.grid import OTHER, VERTICAL, Axis, Grid
from enkf_tasks.grids.levels import signs
from enkf_tasks.grids.variable import Variable
from enkf_tasks.observations import locate
from enkf_tasks.observations.layers import Layers, Profiles
from enkf_tasks.observations.positions import locating_axes
from enkf_tasks.observations.records import Records
from enkf_tasks.observations.surroundings import Corners, Surroundings, pack
from enkf_tasks.observations.window import Compare, Status, Window, column_name, named_columns
from enkf_tasks.planning.layers import DEPTH, units_per_metre
from enkf_tasks.units import convert, convertible


def _translated(values: np.ndarray, given: Axis, wanted: Axis) -> np.ndarray | None:
    """A coordinate along one axis as one along another, such as a staggered one; None if it is none."""
    if given.role != wanted.role or (given.role == OTHER and given.name != wanted.name):
        return None
    if given.role != VERTICAL:
        return values
    if given.units and wanted.units and given.units != wanted.units:
        if not convertible(given.units, wanted.units):
            return None
        values = convert(values, given.units, wanted.units)
    sign = signs([replace(given, name=f"given {given.name}"), wanted])
    return values * sign[f"given {given.name}"] * sign[wanted.name]


def _cells(grid: Grid, columns: np.ndarray, level: np.ndarray | int) -> np.ndarray:
    """The flat index of one level in some columns."""
    index: list[np.ndarray | int] = [level] * len(grid.axes)
    for k, axis in enumerate(grid.horizontal):
        index[axis] = grid.surface.index_along(k, columns)
    return np.asarray(np.ravel_multi_index(index, grid.shape)) + np.zeros_like(columns)


@dataclass(frozen=True)
class Placing:
    """The `records` of a source, whose coordinates are along `axes`.

    Predicting them `reads` some variables. Those that are `required` must have a value at an observation,
    and the first of them is the source's own.
    """

    source: str
    records: Records
    axes: tuple[Axis, ...]
    reads: Sequence[Variable]
    required: Sequence[Variable]
    wet: Mapping[str, np.ndarray]
    use: Status
    compare: Compare

    def on_levels(self) -> Window:
        window = self._window(by_column=[])
        return replace(window, extra=pack(np.zeros(len(window)), list(self._surroundings().values())))

    def in_layers(self, layers: Layers, thickness: np.ndarray) -> Window:
        """`thickness` is the mean at the start, by which all members leave out the same rows and columns."""
        layered, around = [each for each in self.reads if layers.hold(each)], self._surroundings()
        window, depth = (
            self._window(by_column=layered),
            self.records.coordinates[DEPTH] * units_per_metre(layers),
        )
        status = np.where(window.usable & (depth < 0), Status.OUTSIDE_GRID, window.status).astype(np.int8)
        of_thickness = around[layers.thick.name].columns if layers.thick else None
        for variable in layered:
            if (columns := around[variable.name].columns) is None:
                continue
            state = {layers.thick.name: thickness[None]} if layers.thick else {}
            state.setdefault(variable.name, np.where(self.wet[variable.name], 0, np.nan)[None])
            beside = None if of_thickness and of_thickness.equals(columns) else of_thickness
            reached, level = Profiles(layers, variable, depth, columns, beside).reached(state)
            around[variable.name] = Surroundings(columns, reached)
            if variable in self.required:
                status[(status == self.use) & ~reached.any_weight] = Status.BELOW_BOTTOM
            if variable is layers.observed:
                window = self._at_level(window, reached, level)
        return replace(window, status=status, extra=pack(depth, list(around.values())))

    def _at_level(self, window: Window, reached: Corners, level: np.ndarray) -> Window:
        """The rows in the layers that hold them at the start, for a vertical localisation to find."""
        grid, depth = self.required[0].grid, self.records.coordinates[DEPTH]
        axis = grid.axes[grid.levels[0]]
        columns = {name: window.coordinates[name] for name in window.coordinates.dtype.names or ()}
        if axis.name == DEPTH:
            columns[DEPTH] = -depth if axis.values.min() < 0 else depth
        else:
            own = np.where(reached.any_weight, reached.mean(axis.values[level][None])[0], np.nan)
            columns |= {DEPTH: depth} | ({} if grid.follows_terrain else {column_name(axis): own})
        total = np.where(reached.any_weight, reached.weight.sum(axis=1), 1)
        return replace(
            window,
            index=_cells(grid, reached.index, level),
            weight=reached.weight / total[:, None],
            coordinates=named_columns(columns, len(window)),
        )

    def _locate(self, grid: Grid, wet: np.ndarray) -> Window | None:
        """None if the observations lack one of the grid's coordinates."""
        coordinates = {}
        for axis in locating_axes(grid):
            found = (_translated(self.records.coordinates[given.name], given, axis) for given in self.axes)
            if (values := next((each for each in found if each is not None), None)) is None:
                return None
            coordinates[axis.name] = values
        records, variable = (
            replace(self.records, coordinates=coordinates),
            replace(self.required[0], grid=grid),
        )
        return locate.locate(self.source, records, variable, np.asarray(wet), self.use, self.compare)

    def _surroundings(self) -> dict[str, Surroundings]:
        """For each of `reads`, in their order. Variables on one grid share theirs, whatever their land."""

        def corners(grid: Grid, wet: np.ndarray) -> Corners | None:
            window = self._locate(grid, np.broadcast_to(wet, grid.shape))
            return None if window is None else Corners(window.index, window.weight * window.usable[:, None])

        found = {}
        for grid in dict.fromkeys(variable.grid for variable in self.reads):
            wet = np.any(
                [self.wet[v.name].any(axis=grid.levels) for v in self.reads if v.grid is grid], axis=0
            )
            columns = corners(grid.surface, wet)
            cells = corners(grid, np.expand_dims(wet, grid.levels)) if grid.levels else columns
            found[grid] = Surroundings(columns, cells)
        return {variable.name: found[variable.grid] for variable in self.reads}

    def _on_wet(self, variable: Variable, by_column: bool) -> Window | None:
        """At the observations' points, or failing that in their columns, with `index` at the first level."""
        grid, wet = variable.grid, self.wet[variable.name]
        if not by_column and (window := self._locate(grid, wet)) is not None:
            return window
        if (window := self._locate(grid.surface, np.asarray(wet.any(axis=grid.levels)))) is None:
            return None
        return replace(window, index=_cells(grid, window.index, 0))

    def _window(self, by_column: Sequence[Variable]) -> Window:
        """The rows on the grid of the source's variable, left out for the first of `required` that fails."""
        window, *others = (self._on_wet(variable, variable in by_column) for variable in self.required)
        if window is None:
            # With no weight and no coordinates, rows belong to the global place of a local analysis.
            window = self._locate(Grid(()), np.array(True))
            assert window is not None
            window = replace(window, weight=0 * window.weight)
        status = window.status
        for other in (other for other in others if other is not None):
            status = np.where(status == self.use, other.status, status)
        return replace(window, status=status, direct=np.zeros(len(window), bool))
