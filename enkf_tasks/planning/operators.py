"""How members predict each source."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from enkf_tasks.config.load import ConfigFile
from enkf_tasks.config.observations import SourceConfig
from enkf_tasks.ensemble.coverage import Coverage
from enkf_tasks.errors import EnkfError, Problems, suggest
from enkf_tasks.grids.grid import Grid
from enkf_tasks.grids.variable import Variable
from enkf_tasks.observations import locate
from enkf_tasks.observations.positions import locating_axes
from enkf_tasks.observations.records import Records
from enkf_tasks.observations.users_operator import UsersOperator
from enkf_tasks.observations.window import Compare, Status, Window
from enkf_tasks.plan import Operator, Source
from enkf_tasks.planning.layers import by_depth, find_layers, mean_thickness, thickness_of
from enkf_tasks.planning.scales import horizontal_length
from enkf_tasks.planning.surroundings import Placing


def _named(key: str, name: str, named: Mapping[str, Variable]) -> Variable:
    if name not in named:
        raise EnkfError(f"{key}: '{name}' is not in `state`. {suggest(name, named)}")
    return named[name]


def _required(source: SourceConfig) -> list[str]:
    """The variables that must have a value where an observation is."""
    thickness = [source.thickness] if isinstance(source.thickness, str) else []
    return list(dict.fromkeys([source.variable, *thickness, *(source.reads or [])]))


def _reads(source: SourceConfig, variables: list[Variable]) -> tuple[str, ...]:
    if not source.operator:
        return tuple(_required(source)) if source.thickness else ()
    whole_state = source.reads is None
    others = [v.name for v in variables if v.is_parameter or (whole_state and v.is_state)]
    return tuple(dict.fromkeys([*_required(source), *others]))


def measured(
    key: str, source: SourceConfig, variables: list[Variable], coverage: Coverage
) -> tuple[Variable, np.ndarray]:
    """What the source's tables are read as, which names their coordinates and units; and its wet cells."""
    named = {variable.name: variable for variable in variables}
    variable = _named(f"{key}.variable", source.variable, named)
    grid, wet = variable.grid, coverage.wet[variable.name]
    if layers := find_layers(key, source, named):
        grid, wet = by_depth(key, layers, coverage)
    elif source.position == "column":
        grid, wet = grid.surface, np.asarray(wet.any(axis=grid.levels))
    elif source.position == "none":
        grid, wet = Grid(()), np.array(True)
    if source.operator:
        # Neither the variable's units nor a column that bears its name have to do with these values.
        return Variable(key.removeprefix("observations."), grid, variable.dtype), wet
    return replace(variable, grid=grid), wet


def place(
    name: str,
    source: SourceConfig,
    records: Records,
    variables: list[Variable],
    coverage: Coverage,
    use: Status,
) -> Window:
    key, compare = f"observations.{name}", Compare[source.compare.upper()]
    variable, wet = measured(key, source, variables, coverage)
    if not (source.operator or source.thickness):
        return locate.locate(name, records, variable, wet, use, compare)
    named = {each.name: each for each in variables}
    required = [_named(f"{key}.reads", each, named) for each in _required(source)]
    reads = [named[each] for each in _reads(source, variables)]
    placing = Placing(
        name, records, locating_axes(variable.grid), reads, required, coverage.wet, use, compare
    )
    if layers := find_layers(key, source, named):
        return placing.in_layers(layers, mean_thickness(key, layers, coverage))
    return placing.on_levels()


def _source(file: ConfigFile, name: str, variables: list[Variable], problems: Problems) -> Source:
    key, config = f"observations.{name}", file.config.observations[name]
    named = {variable.name: variable for variable in variables}
    operator = None
    if config.operator:
        module, _, function = config.operator.rpartition(":")
        operator = Operator(module, function, dict(config.options), str(file.base), bool(file.config.cycles))
    reads = _reads(config, variables)
    source = Source(name, config.variable, config.use, operator, thickness_of(config), reads, config.position)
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


def survey_sources(file: ConfigFile, variables: list[Variable]) -> tuple[Source, ...]:
    problems = Problems()
    sources = tuple(_source(file, name, variables, problems) for name in file.config.observations)
    problems.raise_any()
    return sources
