"""Planning the biases of the sources. Each is a parameter that the model never sees."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from enkf_tasks.config.bias import bias_name
from enkf_tasks.config.load import ConfigFile
from enkf_tasks.config.schema import Config
from enkf_tasks.ensemble.coverage import Coverage
from enkf_tasks.errors import EnkfError, Problems, some_names
from enkf_tasks.grids.grid import OTHER, Axis, Grid
from enkf_tasks.grids.places import Places
from enkf_tasks.grids.variable import Variable
from enkf_tasks.observations.positions import observed_positions
from enkf_tasks.observations.window import Window, concatenate
from enkf_tasks.plan import Parameter, ParameterValue, Plan, RandomField, Source
from enkf_tasks.planning.from_run import find_origin
from enkf_tasks.planning.parameters import check_name

# A station counts as fixed while it stays within this fraction of the localisation radius.
_FARTHEST_DRIFT = 0.25


def _refuse_moving(key: str, rows: Window, observed: Variable, radius: float) -> None:
    """Refuse stations that leave the place whose local analysis would update their bias."""
    _, first, station = np.unique(rows.station, return_index=True, return_inverse=True)
    at = observed_positions(rows, [observed])
    moved = np.linalg.norm(at - at[first][station], axis=1) > _FARTHEST_DRIFT * radius
    if moved.any():
        raise EnkfError(
            f"{key}.per: a local analysis updates a station's bias at one place, and these stations move:"
            f" {some_names(np.unique(rows.station[moved]).tolist())}. Set it to `source`, or give each"
            " position its own name."
        )


def _station_grid(
    key: str, source: Source, plan: Plan, observed: Variable, windows: Sequence[Window]
) -> Grid:
    """Return a grid with a cell for each of a source's stations, anchored at the nearest active column.

    Stations that report only outside the period count too, so that a longer run has the same grid.
    """
    rows = concatenate([each.take(each.source == source.name) for each in (*windows[1:], windows[0])])
    unnamed = rows.station == ""
    if unnamed.all() or (unnamed & rows.usable).any():
        raise EnkfError(
            f"{key}.per: a bias for each station needs their names, and {int(unnamed.sum()):,} of the"
            f" {len(rows):,} observations have none. Add a column `station` or a table of `stations`, or set"
            " it to `source`."
        )
    rows = rows.take(np.flatnonzero(~unnamed))
    # Each station is placed by its first row that lies on the grid.
    order = np.argsort(~(rows.weight > 0).any(axis=1), kind="stable")
    names, first = np.unique(rows.station[order], return_index=True)
    local, anchors = plan.analysis.localisation, None
    if local and local.radius and source.position != "none" and not observed.grid.zoned:
        nearest = np.nan_to_num(rows.weight[order[first]]).argmax(axis=1)
        if observed.grid.horizontal:
            _refuse_moving(key, rows.take(rows.usable), observed, source.radius or local.radius)
            anchors = observed.grid.coordinates(rows.index[order[first], nearest])
    return Grid((Axis(f"{source.name}_station", len(names), OTHER, labels=names, anchors=anchors),))


def _check_names(key: str, config: Config, bias: Variable, others: Sequence[Variable]) -> None:
    check_name(bias.name, key)
    taken = {*config.forcing, *config.outputs, *(n for v in others for n in (v.name, *v.grid.dimensions))}
    for name in taken & {bias.name, *bias.grid.dimensions}:
        raise EnkfError(f"{key} is stored as '{name}', and that name is taken. Rename the source.")


def _stations(variable: Variable) -> list[list[str] | None]:
    return [None if axis.labels is None else axis.labels.tolist() for axis in variable.grid.axes]


def _check_origin(key: str, file: ConfigFile, bias: Variable) -> None:
    """Refuse to continue another run's bias if that belongs to other stations."""
    origin = find_origin(file)
    for theirs in origin.variables if origin else ():
        if theirs.name == bias.name and _stations(theirs) != _stations(bias):
            raise EnkfError(
                f"{key}: '{bias.name}' in the run that ensemble.from_run names is for other stations. Read"
                " the same stations, or rename the source to draw its bias anew."
            )


def _plan_bias(
    file: ConfigFile, source: Source, plan: Plan, variables: Sequence[Variable], windows: Sequence[Window]
) -> tuple[Parameter, Variable]:
    config, key, name = file.config, f"observations.{source.name}.bias", bias_name(source.name)
    given = config.observations[source.name].bias
    assert given
    observed = next(variable for variable in variables if variable.name == source.variable)
    units = source.units if source.output else "" if source.operator else observed.units
    variable = Variable(
        name,
        _station_grid(key, source, plan, observed, windows) if given.per == "station" else Grid(()),
        max(each.dtype for each in variables),
        {"long_name": f"bias of {source.name}"} | ({"units": units} if units else {}),
        is_parameter=True,
        least_spread=given.keep_spread * given.std,
    )
    _check_names(key, config, variable, variables)
    _check_origin(key, file, variable)
    true = config.twin.parameters.get(name) if config.twin else None
    if not (true is None or isinstance(true, float | int)):
        raise EnkfError(f"twin.parameters.{name} must be a number. Leave it out to draw the true biases.")
    truth = None if true is None else ParameterValue(true)
    scatter = RandomField(name, given.std)
    return Parameter(name, ParameterValue(given.mean), scatter, truth=truth, spread=given.std), variable


def plan_biases(
    file: ConfigFile,
    plan: Plan,
    variables: list[Variable],
    coverage: Coverage,
    windows: Sequence[Window],
    places: Sequence[Places],
) -> tuple[Plan, list[Variable], Coverage]:
    """Return the plan, the variables and their coverage, with a parameter added for each source's bias.

    A bias that has no position makes the global place needed in each of the `places`.
    """
    problems, sources = Problems(), list(plan.sources)
    for number, source in enumerate(plan.sources):
        if not file.config.observations[source.name].bias:
            continue
        with problems.gathering():
            parameter, variable = _plan_bias(file, source, plan, variables, windows)
            sources[number] = replace(source, bias=variable.name)
            plan, variables = replace(plan, parameters=(*plan.parameters, parameter)), [*variables, variable]
            active = coverage.active | {variable.name: np.ones(variable.grid.shape, bool)}
            coverage = replace(coverage, active=active)
            for each in places:
                each.needed[each.global_place] |= not each.varying(variable.grid)
    problems.raise_any()
    return replace(plan, sources=tuple(sources)), variables, coverage
