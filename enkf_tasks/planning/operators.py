"""Planning each source's observation operator: the variables that it reads, and where it reads them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from enkf_tasks.config.load import ConfigFile
from enkf_tasks.config.observations import SourceConfig
from enkf_tasks.config.schema import Config
from enkf_tasks.ensemble.coverage import Coverage
from enkf_tasks.errors import EnkfError, Problems, suggest
from enkf_tasks.grids.grid import OTHER, VERTICAL, Axis, Grid
from enkf_tasks.grids.variable import Variable
from enkf_tasks.grids.vertical import signs
from enkf_tasks.observations import locate
from enkf_tasks.observations.operators import UsersOperator
from enkf_tasks.observations.positions import locating_axes
from enkf_tasks.observations.sampling import Corners, Layers, Profiles, Surroundings, pack
from enkf_tasks.observations.sources import Records
from enkf_tasks.observations.window import Compare, Status, Window, column_name, named_columns
from enkf_tasks.plan import Operator, Source
from enkf_tasks.planning.layers import (
    DEPTH,
    find_layers,
    grid_by_depth,
    mean_thickness,
    thickness_of,
    units_per_metre,
)
from enkf_tasks.planning.scales import horizontal_length
from enkf_tasks.units import convert, convertible

_Planned = TypeVar("_Planned")


def _along_other_axis(values: np.ndarray, given: Axis, wanted: Axis) -> np.ndarray | None:
    """Convert a coordinate along one axis to another, such as a staggered one; None if it cannot be."""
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
    """Return the flat index of one level in some columns."""
    index: list[np.ndarray | int] = [level] * len(grid.axes)
    for k, axis in enumerate(grid.horizontal):
        index[axis] = grid.surface.index_along(k, columns)
    return np.asarray(np.ravel_multi_index(index, grid.shape)) + np.zeros_like(columns)


@dataclass(frozen=True)
class _Placement:
    """Places the `records` of a source, whose coordinates are along `axes`, on several variables' grids.

    Predicting them `reads` some variables. Those that are `required` must have a value at an observation, and
    the first of them is the source's own.
    """

    source: str
    records: Records
    axes: tuple[Axis, ...]
    reads: Sequence[Variable]
    required: Sequence[Variable]
    active: Mapping[str, np.ndarray]
    use: Status
    compare: Compare

    def on_levels(self) -> Window:
        """Place the rows of a source that has no `thickness`."""
        window = self._window(by_column=[])
        return replace(window, extra=pack(np.zeros(len(window)), list(self._surroundings().values())))

    def in_layers(self, layers: Layers, thickness: np.ndarray) -> Window:
        """Place the rows of a source in layers.

        `thickness` is the ensemble's mean at the start, so that all members leave out the same rows and
        columns.
        """
        layered, around = [each for each in self.reads if layers.fit(each)], self._surroundings()
        window, depth = (
            self._window(by_column=layered),
            self.records.coordinates[DEPTH] * units_per_metre(layers),
        )
        status = np.where(window.usable & (depth < 0), Status.OUTSIDE_GRID, window.status).astype(np.int8)
        of_thickness = around[layers.thickness_variable.name].columns if layers.thickness_variable else None
        for variable in layered:
            if (columns := around[variable.name].columns) is None:
                continue
            state = {layers.thickness_variable.name: thickness[None]} if layers.thickness_variable else {}
            state.setdefault(variable.name, np.where(self.active[variable.name], 0, np.nan)[None])
            thickness_columns = None if of_thickness and of_thickness.equals(columns) else of_thickness
            reached, level = Profiles(layers, variable, depth, columns, thickness_columns).reached(state)
            around[variable.name] = Surroundings(columns, reached)
            if variable in self.required:
                status[(status == self.use) & ~reached.any_weight] = Status.BELOW_BOTTOM
            if variable is layers.observed:
                window = self._at_level(window, reached, level)
        return replace(window, status=status, extra=pack(depth, list(around.values())))

    def _at_level(self, window: Window, reached: Corners, level: np.ndarray) -> Window:
        """Put the rows in the layers that hold them at the start, where vertical localisation finds them."""
        grid, depth = self.required[0].grid, self.records.coordinates[DEPTH]
        axis = grid.axes[grid.levels[0]]
        columns = window.coordinate_columns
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

    def _locate(self, grid: Grid, active: np.ndarray) -> Window | None:
        """Place the rows on one grid, or return None if they lack one of its coordinates."""
        coordinates = {}
        for axis in locating_axes(grid):
            found = (
                _along_other_axis(self.records.coordinates[given.name], given, axis) for given in self.axes
            )
            if (values := next((each for each in found if each is not None), None)) is None:
                return None
            coordinates[axis.name] = values
        records, variable = (
            replace(self.records, coordinates=coordinates),
            replace(self.required[0], grid=grid),
        )
        return locate.locate(self.source, records, variable, np.asarray(active), self.use, self.compare)

    def _surroundings(self) -> dict[str, Surroundings]:
        """Return the surroundings on the grid of each of `reads`, in their order.

        Variables on one grid share theirs, whatever their masks.
        """

        def corners(grid: Grid, active: np.ndarray) -> Corners | None:
            window = self._locate(grid, np.broadcast_to(active, grid.shape))
            return None if window is None else Corners(window.index, window.weight * window.usable[:, None])

        found = {}
        for grid in dict.fromkeys(variable.grid for variable in self.reads):
            active = np.any(
                [self.active[v.name].any(axis=grid.levels) for v in self.reads if v.grid is grid], axis=0
            )
            columns = corners(grid.surface, active)
            cells = corners(grid, np.expand_dims(active, grid.levels)) if grid.levels else columns
            found[grid] = Surroundings(columns, cells)
        return {variable.name: found[variable.grid] for variable in self.reads}

    def _on_active(self, variable: Variable, by_column: bool) -> Window | None:
        """Place the rows among a variable's active cells, or else among its active columns.

        In the second case, `index` points to the first level.
        """
        grid, active = variable.grid, self.active[variable.name]
        if not by_column and (window := self._locate(grid, active)) is not None:
            return window
        if (window := self._locate(grid.surface, np.asarray(active.any(axis=grid.levels)))) is None:
            return None
        return replace(window, index=_cells(grid, window.index, 0))

    def _window(self, by_column: Sequence[Variable]) -> Window:
        """Place the rows on the grid of the source's variable.

        A row that one of `required` lacks is left out, with the status that the first such variable gives it.
        """
        window, *others = (self._on_active(variable, variable in by_column) for variable in self.required)
        if window is None:
            # Rows with no weight and no coordinates belong to the global place of a local analysis.
            window = self._locate(Grid(()), np.array(True))
            assert window is not None
            window = replace(window, weight=0 * window.weight)
        status = window.status
        for other in (other for other in others if other is not None):
            status = np.where(status == self.use, other.status, status)
        return replace(window, status=status, direct=np.zeros(len(window), bool))


def _named(key: str, name: str, named: Mapping[str, Variable]) -> Variable:
    if name not in named:
        raise EnkfError(f"{key}: '{name}' is not in `state`. {suggest(name, named)}")
    return named[name]


def _required(source: SourceConfig) -> list[str]:
    """Return the variables that must have a value where an observation is."""
    thickness = [source.thickness] if isinstance(source.thickness, str) else []
    return list(dict.fromkeys([source.variable, *thickness, *(source.reads or [])]))


def _reads(source: SourceConfig, variables: list[Variable]) -> tuple[str, ...]:
    """Return the variables that predicting a source takes, or none if plain interpolation does it."""
    if not source.operator:
        return tuple(_required(source)) if source.thickness else ()
    whole_state = source.reads is None
    others = [v.name for v in variables if v.is_parameter or (whole_state and v.is_state)]
    return tuple(dict.fromkeys([*_required(source), *others]))


def by_level_or_depth(
    source: SourceConfig, variables: list[Variable], planner: Callable[[list[Variable]], _Planned]
) -> _Planned:
    """Plan a source by the levels that it names, or else by its depths or altitudes, if a grid takes both.

    The `planner` gets the variables as the source sees them: at first with no optional terrain.
    """
    grids = {variable.grid: variable.grid.by_level() for variable in variables}
    by_level = [v if grids[v.grid] is v.grid else replace(v, grid=grids[v.grid]) for v in variables]
    terrain = next((each.grid.terrain for each in variables if each.name == source.variable), None)
    if not (terrain and terrain.optional) or not (source.files or source.stations) or source.thickness:
        return planner(by_level)
    try:
        return planner(by_level)
    except EnkfError as error:
        first = str(error)
    try:
        return planner(variables)
    except EnkfError as error:
        if str(error) == first:
            raise
        second = str(error)
    first, second = (each.replace("\n", "\n    ") for each in (first, second))
    raise EnkfError(
        f"Observations of '{source.variable}' may give either their {terrain.coordinate} or their level. Mend"
        f" one of these:\n  By {terrain.coordinate}: {second}\n  By level: {first}"
    )


def measured_variable(
    key: str, source: SourceConfig, variables: list[Variable], coverage: Coverage
) -> tuple[Variable, np.ndarray]:
    """Return the variable that a source's tables are read as, and its active cells.

    It gives the tables' coordinates and units. With `thickness`, `position` or `operator`, it differs from
    the state's variable.
    """
    named = {variable.name: variable for variable in variables}
    variable = _named(f"{key}.variable", source.variable, named)
    grid, active = variable.grid, coverage.active[variable.name]
    if layers := find_layers(key, source, named):
        grid, active = grid_by_depth(key, layers, coverage)
    elif source.position == "column":
        grid, active = grid.surface, np.asarray(active.any(axis=grid.levels))
    elif source.position == "none":
        grid, active = Grid(()), np.array(True)
    if source.output:
        return Variable(source.output, grid, variable.dtype), active
    if source.operator:
        # Neither the variable's units nor a column that bears its name have to do with these values.
        return Variable(key.removeprefix("observations."), grid, variable.dtype), active
    return replace(variable, grid=grid), active


def place(
    name: str,
    source: SourceConfig,
    records: Records,
    variables: list[Variable],
    coverage: Coverage,
    use: Status,
) -> Window:
    """Place a source's records on the grids of all the variables that predicting them takes."""
    key, compare = f"observations.{name}", Compare[source.compare.upper()]
    variable, active = measured_variable(key, source, variables, coverage)
    if not (source.operator or source.thickness or source.output):
        return locate.locate(name, records, variable, active, use, compare)
    named = {each.name: each for each in variables}
    required = [_named(f"{key}.reads", each, named) for each in _required(source)]
    reads = [named[each] for each in _reads(source, variables)]
    placement = _Placement(
        name, records, locating_axes(variable.grid), reads, required, coverage.active, use, compare
    )
    if layers := find_layers(key, source, named):
        return placement.in_layers(layers, mean_thickness(key, layers, coverage))
    return placement.on_levels()


def _source(file: ConfigFile, name: str, variables: list[Variable], problems: Problems) -> Source:
    key, config = f"observations.{name}", file.config.observations[name]
    named = {variable.name: variable for variable in variables}
    operator = None
    if config.operator:
        module, _, function = config.operator.rpartition(":")
        operator = Operator(module, function, dict(config.options), str(file.base), bool(file.config.cycles))
    reads = _reads(config, variables)
    source = Source(name, config.variable, config.use, operator, thickness_of(config), reads, config.position)
    source = replace(source, output=config.output or "")
    with problems.gathering():
        _named(f"{key}.variable", config.variable, named)
        find_layers(key, config, named)
    with problems.gathering():
        if config.radius is not None and config.variable in named:
            placed = (
                replace(named[config.variable], name=name, grid=Grid(()))
                if config.position == "none"
                else named[config.variable]
            )
            source = replace(source, radius=horizontal_length(config.radius, f"{key}.radius", [placed]))
    for each in config.reads or []:
        with problems.gathering():
            _named(f"{key}.reads", each, named)
    if operator:
        with problems.gathering():
            UsersOperator(source).check_options()
    return source


def with_placed_outputs(config: Config, variables: Sequence[Variable]) -> dict[str, SourceConfig]:
    """Return the sources, with a `variable` and a `position` for those of a model's output that give none.

    Such rows need a place only where a distance matters. Then it is a column of the first field.
    """
    local, sources = config.analysis.localisation, dict(config.observations)
    physical = [variable for variable in variables if not variable.is_noise]
    field = next((variable for variable in physical if variable.grid.horizontal), None)
    for name, source in sources.items():
        if source.output and physical:
            far = (
                (local and local.radius is not None)
                or source.thin
                or (source.correlation and source.correlation.length)
            )
            position = "point" if source.variable else "column" if far and field else "none"
            settled = {"variable": source.variable or (field or physical[0]).name, "position": position}
            sources[name] = source.model_copy(
                update={k: v for k, v in settled.items() if not source.given(k)}
            )
    return sources


def plan_sources(file: ConfigFile, variables: list[Variable]) -> tuple[Source, ...]:
    """Check every source's variables, layers and operator, and return the sources as the plan holds them."""
    problems = Problems()
    sources = tuple(_source(file, name, variables, problems) for name in file.config.observations)
    problems.raise_any()
    return sources
