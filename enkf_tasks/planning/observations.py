"""Reading every source, and sorting its observations into windows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from enkf_tasks.config.load import ConfigFile
from enkf_tasks.config.observations import BoxConfig, SourceConfig
from enkf_tasks.ensemble.coverage import Coverage
from enkf_tasks.errors import EnkfError, Problems, some_names
from enkf_tasks.grids.grid import Grid
from enkf_tasks.grids.variable import Variable
from enkf_tasks.observations import sources, superobbing, synthetic
from enkf_tasks.observations.positions import locating_axes
from enkf_tasks.observations.quality_control import require_usable
from enkf_tasks.observations.sources import Records
from enkf_tasks.observations.station_table import read_stations
from enkf_tasks.observations.window import Status, Window, concatenate, sort_into_windows
from enkf_tasks.plan import Correlation, Plan, Source
from enkf_tasks.planning import correlations, operators, scales
from enkf_tasks.planning.inputs import one_file
from enkf_tasks.planning.scales import time_within_cycle
from enkf_tasks.readers.formats import READERS
from enkf_tasks.readers.formats import read as read_file
from enkf_tasks.readers.interface import TIME, VALUE, Reader, ReadRequest
from enkf_tasks.readers.user_reader import load_reader


@dataclass(frozen=True)
class PlannedObservations:
    """The windows of all cycles, and the sources with their correlations.

    `errors` holds, by source, the correlations or perturbations that come from a file.
    """

    windows: list[Window]
    sources: tuple[Source, ...]
    errors: dict[str, np.ndarray]
    notes: list[str]
    understood: dict[str, tuple[str, ...]]


@dataclass(frozen=True)
class _PlannedSource:
    """All the rows of one source. `errors` are the values of its file of correlations or perturbations."""

    window: Window
    correlation: Correlation | None
    errors: np.ndarray | None
    notes: tuple[str, ...]
    understood: tuple[str, ...]
    units: str


def _boxes(key: str, config: BoxConfig, measured: Variable, grid: Grid, plan: Plan) -> superobbing.Boxes:
    """Turn the config's `thin` or `merge` into boxes in the units of the grid and the clock."""
    axes = locating_axes(measured.grid)
    length = time = None
    if config.length is not None:
        if not (horizontal := [axis for axis in axes if axis.horizontal]):
            raise EnkfError(
                f"{key}.length would have no effect: the observations have no position. Remove it."
            )
        length = scales.length_along(config.length, f"{key}.length", horizontal)
    if config.time is not None:
        time = time_within_cycle(config.time, f"{key}.time", plan)
    exact = [axis.name for axis in measured.grid.axes if not axis.horizontal and axis not in grid.axes]
    return superobbing.Boxes(axes, length, time, exact)


def _unplaced_notes(key: str, window: Window) -> list[str]:
    """Name the stations that have no usable row, because of where they are."""
    reasons = {
        Status.OUTSIDE_GRID: "outside the grid",
        Status.ON_LAND: "among masked cells",
        Status.BELOW_BOTTOM: "below the bottom",
    }
    notes = []
    for status, words in reasons.items():
        rows = window.status == int(status)
        if rows.any() and (names := np.setdiff1d(window.station[rows], window.station[window.usable])).size:
            notes.append(
                f"{key}: these stations are {words}, and are left out: {some_names(names.tolist(), 10)}."
            )
    return notes


def _is_steady(key: str, source: SourceConfig, path: Path, plan: Plan, readers: Sequence[Reader]) -> bool:
    """Tell whether the observations of a model's output have no times, which one cycle can do without."""
    if not source.output or plan.clock.cycles > 1 or source.time_columns or TIME in source.columns:
        return False
    names = {
        TIME: [TIME, "date", "datetime", "date_time", "timestamp"],
        VALUE: [source.columns.get(VALUE) or VALUE, source.output],
    }
    try:
        return (
            TIME
            not in read_file(
                path, ReadRequest(key, names, frozenset(names), plan.clock, source), readers
            ).headers
        )
    except EnkfError:
        return False


def _plan_source(
    name: str,
    source: SourceConfig,
    base: Path,
    files: dict[str, list[Path]],
    plan: Plan,
    variables: list[Variable],
    coverage: Coverage,
) -> _PlannedSource:
    """Read a source or lay out its stations, place it on the grid, and thin or superob it."""
    key, outputs = f"observations.{name}", plan.model.outputs if plan.model else ()
    measured, active = operators.measured_variable(key, source, variables, coverage)

    if source.output:
        units = next((each.options.get("units") for each in outputs if each.name == source.output), None)
        measured = replace(measured, attributes={"units": units} if units else {})
    listed = None
    if source.stations:
        listed = read_stations(key, source, one_file(files, f"{key}.stations"), measured, plan.clock)

    def read(source: SourceConfig) -> Records:
        if not source.files:
            return synthetic.synthetic_records(
                key, source, measured, active, plan.clock, plan.truth_seed, listed
            )
        readers = [load_reader(source.reader, base, key)] if source.reader else READERS
        paths = files[f"{key}.files"]
        timed = bool(plan.model) and not _is_steady(key, source, paths[0], plan, readers)
        return sources.read_source(key, source, paths, measured, plan.clock, timed, readers, listed)

    correlation = values = error_rows = None
    if source.correlation and source.correlation.file:
        records, correlation, values, error_rows = correlations.from_file(key, source, files, read)
    else:
        correlation = correlations.from_distances(key, source, measured, plan) if source.correlation else None
        records = read(source)
    use = Status.VERIFIED if source.use == "verify" else Status.ASSIMILATED

    def place(records: Records) -> Window:
        return operators.place(name, source, records, variables, coverage, use)

    window = (
        place(records) if error_rows is None else correlations.with_error_rows(place(records), error_rows)
    )
    notes = (*listed.notes, *records.notes, *_unplaced_notes(key, window)) if listed else records.notes
    if config := source.thin or source.merge:
        grid = next(variable.grid for variable in variables if variable.name == source.variable)
        boxes = _boxes(f"{key}.{'thin' if source.thin else 'merge'}", config, measured, grid, plan)
        rows, box = superobbing.sort_into_boxes(records, window, grid, boxes, plan.clock)
        if source.thin:
            window = superobbing.thin(window, rows, box)
        else:
            window = superobbing.superob(records, window, rows, box, boxes.axes, place)
    return _PlannedSource(window, correlation, values, notes, records.understood, records.units)


def plan_windows(
    file: ConfigFile,
    files: dict[str, list[Path]],
    plan: Plan,
    variables: list[Variable],
    coverage: Coverage,
) -> PlannedObservations:
    """Read every source, report their mistakes together, and sort the observations into cycles."""
    found, problems = {}, Problems()
    for name, source in sorted(file.config.observations.items()):
        with problems.gathering():
            planner = partial(_plan_source, name, source, file.base, files, plan, coverage=coverage)
            found[name] = operators.by_level_or_depth(source, variables, planner)
    problems.raise_any()
    everything = concatenate([each.window for each in found.values()])
    windows = sort_into_windows(everything, plan.clock)
    if found:
        require_usable(everything, windows, variables, plan.clock)
    return PlannedObservations(
        windows,
        tuple(
            replace(
                each,
                correlation=found[each.name].correlation,
                units=found[each.name].units if each.output else "",
            )
            for each in plan.sources
        ),
        {name: each.errors for name, each in found.items() if each.errors is not None},
        [note for each in found.values() for note in each.notes],
        {name: each.understood for name, each in found.items()},
    )
