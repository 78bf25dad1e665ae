"""Reading a forcing's times from a text table or a NetCDF file, and matching its cells with the state's."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from enkf_tasks.clock import Clock
from enkf_tasks.config.model import ForcingConfig
from enkf_tasks.config.observations import TableConfig
from enkf_tasks.ensemble.encoding import Encoding
from enkf_tasks.ensemble.netcdf import catalogue, open_input, time_variable, walk
from enkf_tasks.errors import EnkfError, suggest
from enkf_tasks.grids.detection import read_grid
from enkf_tasks.grids.grid import OTHER, Axis, Grid
from enkf_tasks.grids.matching import Turn, difference, turn_onto
from enkf_tasks.grids.variable import Variable
from enkf_tasks.models.forcing_files import decode
from enkf_tasks.plan import ForcingInNetcdf, ForcingInText
from enkf_tasks.planning.members import MEMBER_NAMES
from enkf_tasks.planning.parameter_grids import NO_AXES
from enkf_tasks.readers.cf import read_times
from enkf_tasks.readers.formats import check_options, read_table
from enkf_tasks.readers.interface import TIME, VALUE, find_header

MEMBER_COLUMNS = ["member", "ensemble_member", "realization", "realisation", "number"]
LEAD_NAMES = ["lead", "lead_time", "leadtime", "forecast_period", "step", "horizon"]


@dataclass(frozen=True)
class ForcingRows:
    """A forcing as its file lists it, with a `time` and, unless it is a field, a value for each row.

    A message names a row by `word` and `number`, as in "line 4". `bounds` (rows, 2) are the spans of time
    that the file itself states. The `values` of an ensemble are (rows, versions), and a row of a table then
    holds one `version` of them.
    """

    key: str
    path: Path
    time: np.ndarray
    values: np.ndarray | None
    number: np.ndarray
    word: str
    stamped: str
    bounds: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    version: np.ndarray | None = None
    versions: int = 1
    units: str = ""
    time_variable: str = ""
    time_position: int | None = None


def find_variable(dataset: netCDF4.Dataset, names: Sequence[str], key: str, column: str) -> str:
    """Return the path in the file of the first of `names` that it has."""
    paths = [path for path, each in walk(dataset) if np.issubdtype(each.dtype, np.number)]
    for name in names:
        found = find_header([name.lstrip("/")], paths) or [p for p in paths if p.endswith(f"/{name}")]
        if len(found) == 1:
            return found[0]
    raise EnkfError(
        f"{dataset.filepath()} has no variable '{names[0]}', or several. {suggest(names[0], paths)} Name it"
        f" in {key}.columns, as {{{column}: NAME}}."
    )


def _time_variable(
    dataset: netCDF4.Dataset, stored: Any, config: ForcingConfig, key: str, dated: bool
) -> Any:
    beside, name = stored.group().variables, config.columns.get("time")
    others = (each for each in (*beside.values(), *dict(walk(dataset)).values()) if each is not stored)
    if (time := beside.get(name) if name else time_variable(others, stored.dimensions, dated)) is None:
        time = dataset[find_variable(dataset, [name or "time"], key, "time")]
    if time.ndim != 1 or time.dimensions[0] not in stored.dimensions:
        raise EnkfError(
            f"{key}: '{stored.name}' in {dataset.filepath()} does not run along '{time.name}'. Forcing needs"
            f" a time dimension; name its coordinate in {key}.columns, as {{time: NAME}}."
        )
    return time


def _turn(own: Axis, wanted: Axis) -> Turn | None:
    """Return how to reverse or roll a file's axis onto one of the state's, or None if they differ."""
    if own.size != wanted.size or not (own.name == wanted.name or own.role == wanted.role != OTHER):
        return None
    if own.coordinate is None or wanted.coordinate is None:
        if len({tuple(axis.labels.astype(str)) for axis in (own, wanted) if axis.labels is not None}) > 1:
            raise EnkfError(
                f"forcing: the stations along '{own.name}' have other names than the state's, or the same in"
                " another order. Sort the file as the state is, or give its dimension another name."
            )
        return (1, 0) if own.name == wanted.name else None
    return turn_onto(wanted, own.values)


def _on_grid(own: Grid, dimensions: list[str], grid: Grid, layout: ForcingInNetcdf) -> ForcingInNetcdf | None:
    """Return the layout that puts records on a grid of the state, or None if their cells are not its own."""
    if own.mesh and grid.mesh and difference(grid.surface, own.surface):
        return None
    free = [axis for axis in own.axes if axis.size > 1]
    order, flipped, shifts = [], [], dict.fromkeys(grid.dimensions, 0)
    for wanted in (axis for axis in grid.axes if axis.size > 1):
        if not (fits := [(axis, turn) for axis in free if (turn := _turn(axis, wanted))]):
            return None
        axis, (way, shifts[wanted.name]) = fits[0]
        free.remove(axis)
        order.append(dimensions.index(axis.name))
        if way < 0:
            flipped.append(order[-1])
    order += [i for i in range(len(dimensions)) if i not in order]
    turned = replace(layout, order=tuple(order), reversed=tuple(flipped), shift=tuple(shifts.values()))
    return None if free else replace(turned, shape=grid.shape)


def _wrapped(axis: Axis, state: Sequence[Variable]) -> Axis:
    """Return an axis made periodic, if the state is so in its direction and it goes once round evenly."""
    periods = [a.period for v in state for a in v.grid.axes if a.period and a.role == axis.role]
    steps = np.abs(np.diff(axis.values))
    if periods and axis.size > 1 and np.allclose(steps * axis.size, periods[0], rtol=1e-3, atol=0):
        return replace(axis, period=periods[0])
    return axis


def place(
    dataset: netCDF4.Dataset,
    layout: ForcingInNetcdf,
    state: Sequence[Variable],
    noisy: bool,
) -> tuple[ForcingInNetcdf, Grid]:
    """Return a forcing's layout and grid, which is one of the state's if it has the same cells."""
    stored = dataset[layout.variable]
    others = (layout.time_axis, layout.member_axis, layout.issue_axis)
    dimensions = [name for axis, name in enumerate(stored.dimensions) if axis not in others]
    sizes = [stored.shape[stored.dimensions.index(name)] for name in dimensions]
    layout = replace(layout, order=tuple(range(len(dimensions))))
    if np.prod(sizes) == 1:
        return layout, NO_AXES
    try:
        file = catalogue(dataset, group=stored.group())
        # The grid is that of one record, so its members and issue times must not count as axes.
        entry, time = file.entries[stored.name], stored.dimensions[layout.time_axis]
        one_record = replace(entry, dimensions=tuple(d for d in entry.dimensions if d in (time, *dimensions)))
        own = read_grid(
            replace(file, entries=file.entries | {stored.name: one_record}), stored.name, time, []
        )
    except EnkfError:
        # Only the noise needs to know where the cells are.
        if noisy:
            raise
        own = Grid(tuple(Axis(name, size, OTHER) for name, size in zip(dimensions, sizes, strict=True)))
    for grid in dict.fromkeys(variable.grid for variable in state):
        if matched := _on_grid(own, dimensions, grid, layout):
            return matched, grid
    return replace(layout, shape=own.shape), replace(own, axes=tuple(_wrapped(a, state) for a in own.axes))


def as_declared(rows: ForcingRows, stored: Any, time: Any, times: Callable[[Any], np.ndarray]) -> ForcingRows:
    """Return the rows with what the CF attributes `cell_methods` and `bounds` say of a record's span."""
    edges = time.group().variables.get(str(getattr(time, "bounds", "")))
    if re.search(rf"\b({re.escape(time.name)}|time): *point", str(getattr(stored, "cell_methods", ""))):
        return replace(rows, stamped="instant")
    if edges is None or edges.shape != (time.size, 2):
        return rows
    bounds = times(edges)
    widths = np.abs(bounds[:, 1] - bounds[:, 0])[np.isfinite(rows.time)]
    # Tools that write bounds for every time axis give instants bounds of no width.
    if not widths.any():
        return replace(rows, stamped="instant")
    if not (widths > 0).all():
        raise EnkfError(
            f"{rows.key}: some of '{edges.name}' in {rows.path} are missing, span no time, or are not on the"
            f" run's calendar. Set {rows.key}.stamped to do without them."
        )
    return replace(rows, bounds=bounds)


def member_axis(stored: Any, named: str | None, key: str) -> int | None:
    """Return the axis along which a variable holds an ensemble. The config may have `named` its dimension."""
    if named and named not in stored.dimensions:
        raise EnkfError(
            f"{key}.columns.member: '{stored.name}' has no dimension '{named}'."
            f" {suggest(named, stored.dimensions)}"
        )
    for axis, name in enumerate(stored.dimensions):
        coordinate = stored.group().variables.get(name)
        usual = (
            re.fullmatch(MEMBER_NAMES, name.lower())
            or getattr(coordinate, "standard_name", "") == "realization"
        )
        if (name == named if named else usual) and stored.shape[axis] > 1:
            return axis
    return None


def refuse_text_options(key: str, config: TableConfig, path: Path) -> tuple[float, ...]:
    """Refuse the options that only a table has any use for, and return the numbers that mark no value."""
    for_text = (k for k in TableConfig.model_fields if k not in ("missing", "time_shift", "time_zone"))
    if unused := config.given(*for_text):
        raise EnkfError(f"{key}.{unused[0]} is for text tables, and {path} is a NetCDF file. Remove it.")
    return tuple(word for word in config.missing if not isinstance(word, str))


def _refuse_forecasts(stored: Any, layout: ForcingInNetcdf, key: str, path: Path) -> None:
    """Refuse values by issue time and lead, whose leads would otherwise pass for the cells of a field."""
    for axis, name in enumerate(stored.dimensions):
        standard_name = getattr(stored.group().variables.get(name), "standard_name", "")
        is_lead = name.lower() in LEAD_NAMES or standard_name == "forecast_period"
        if is_lead and axis != layout.time_axis and stored.shape[axis] > 1:
            raise EnkfError(
                f"{key}: '{stored.name}' in {path} holds forecasts, with their leads along '{name}'. Give it"
                f" as {key}.forecast, and the measured values as {key}.file."
            )


def read_series(stored: Any, layout: ForcingInNetcdf) -> np.ndarray:
    """Return all the values of a forcing that has no cells, as (issue times, times, versions)."""
    values = decode(Encoding.of(stored), stored[...], layout.missing)
    wanted = (layout.issue_axis, layout.time_axis, layout.member_axis)
    axes = [axis for axis in wanted if axis is not None]
    shape = [1 if axis is None else values.shape[axis] for axis in wanted]
    return np.moveaxis(values, axes, range(len(axes))).reshape(shape)


def read_netcdf_forcing(
    name: str, config: ForcingConfig, path: Path, state: Sequence[Variable], clock: Clock
) -> tuple[ForcingRows, ForcingInNetcdf, Grid]:
    """Return a NetCDF forcing's rows, layout and grid. The values of a field are not read."""
    key = f"forcing.{name}"
    missing = refuse_text_options(key, config, path)
    with open_input(str(path)) as dataset:
        names = [config.columns["value"]] if "value" in config.columns else [name, "value"]
        stored = dataset[variable := find_variable(dataset, names, key, "value")]
        time = _time_variable(dataset, stored, config, key, bool(clock.calendar))

        def times(each: Any) -> np.ndarray:
            return read_times(Encoding.of(each).decode(np.asarray(each[...])), time, clock, path, key, config)

        layout = ForcingInNetcdf(variable, stored.dimensions.index(time.dimensions[0]), missing=missing)
        layout = replace(layout, member_axis=member_axis(stored, config.columns.get("member"), key))
        _refuse_forecasts(stored, layout, key, path)
        layout, grid = place(dataset, layout, state, bool(config.noise))
        versions = 1 if layout.member_axis is None else stored.shape[layout.member_axis]
        values = None if grid.axes else read_series(stored, layout)[0, :, slice(None) if versions > 1 else 0]
        rows = ForcingRows(
            key,
            path,
            times(time),
            values,
            np.arange(time.size),
            "index",
            config.stamped or "start",
            versions=versions,
            units=str(getattr(stored, "units", "")),
            time_variable=f"{time.group().path}/{time.name}".lstrip("/"),
        )
        rows = rows if config.stamped else as_declared(rows, stored, time, times)
    if rows.bounds is not None and config.max_gap is not None:
        raise EnkfError(f"{key}.max_gap would have no effect on times with bounds. Set {key}.stamped too.")
    return rows, layout, grid


def by_version(rows: ForcingRows, member: np.ndarray, members: np.ndarray, clock: Clock) -> ForcingRows:
    """Return a table's rows as an ensemble, whose versions are the sorted numbers `members`.

    Each row gets the values of all versions at its time. One that a version lacks is NaN.
    """
    assert rows.values is not None
    known = np.isfinite(rows.time) & np.isfinite(rows.values)
    if len(unnumbered := np.flatnonzero(known & np.isnan(member))):
        raise EnkfError(
            f"{rows.path}, {rows.word} {rows.number[unnumbered[0]]}: the member is missing. Give it."
        )
    times, record = np.unique(rows.time, return_inverse=True)
    version = np.searchsorted(members, np.where(known, member, members[0]))
    values = np.full((len(times), len(members)), np.nan)
    values[record[known], version[known]] = rows.values[known]
    if len(twice := np.flatnonzero(known & (values[record, version] != rows.values))):
        raise EnkfError(
            f"{rows.key}: {rows.path} has two records for member {member[twice[0]]:g} at"
            f" {clock.label(rows.time[twice[0]])}, one at {rows.word} {rows.number[twice[0]]}. Keep one."
        )
    values = np.where(known[:, None], values[record], np.nan)
    return replace(rows, values=values, version=version, versions=len(members))


def read_text_forcing(
    name: str, config: ForcingConfig, path: Path, clock: Clock
) -> tuple[ForcingRows, ForcingInText]:
    """Return a table's rows, and where in each line the forcing's value stands."""
    key = f"forcing.{name}"
    names = {TIME: [TIME, "date", "datetime"], VALUE: [name, VALUE]}
    names |= {column: [header] for column, header in config.columns.items()}
    table = read_table(path, key, config, names, frozenset(), clock)
    check_options(key, config, [table])
    rows = ForcingRows(
        key,
        path,
        table.columns[TIME],
        table.columns[VALUE],
        table.rows,
        table.row_word,
        config.stamped or "start",
        notes=table.notes,
        units=table.units.get(VALUE, ""),
        time_position=None if table.time_headers[1:] else table.positions.get(TIME),
    )
    member = table.columns.get("member")
    times = rows.time[np.isfinite(rows.time)]
    # Only a table that gives most of its times repeatedly can be an ensemble, whatever its columns are
    # called.
    if member is None and 2 * len(np.unique(times)) <= len(times):
        table = read_table(
            path, key, config, names | {"member": MEMBER_COLUMNS}, frozenset(["member"]), clock
        )
        member = table.columns.get("member")
    if member is not None and len(members := np.unique(member[np.isfinite(member)])) > 1:
        rows = by_version(rows, member, members, clock)
    return rows, ForcingInText(table.separator, table.positions.get(VALUE, 0), table.decimal)
