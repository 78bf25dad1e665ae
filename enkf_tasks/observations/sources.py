"""Reading a source's files into records that have the state's units and the grid's coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NoReturn

import numpy as np

from enkf_tasks.clock import Clock
from enkf_tasks.config.observations import SourceConfig
from enkf_tasks.errors import EnkfError, Problems
from enkf_tasks.grids.variable import Variable
from enkf_tasks.observations import source_description
from enkf_tasks.observations.quality_control import find_duplicates, find_out_of_range
from enkf_tasks.observations.source_columns import SourceColumns
from enkf_tasks.observations.stations import Placed, Stations, stations_line
from enkf_tasks.observations.window import Status, column_name
from enkf_tasks.readers.formats import READERS, check_options, read
from enkf_tasks.readers.interface import (
    ERROR,
    MAX_ROWS,
    TIME,
    VALUE,
    Reader,
    Table,
)
from enkf_tasks.units import is_unit


@dataclass(frozen=True)
class Records:
    """A source as it was read, before it is placed on the grid: one array for each column.

    `coordinates` go by the names of the grid's axes. `unfit` marks, by reason, the rows that are left out
    although nothing in them is `missing`. `notes` are shown to the user, and `enkf check` shows the lines
    that say how the source was `understood`.

    If any row has the name of a `station`, the others have the empty word. A name may pick the `column` of a
    mesh, which is otherwise -1. `relative` is as in `Window`, and `units` are those of the values.
    """

    time: np.ndarray
    value: np.ndarray
    error: np.ndarray
    coordinates: dict[str, np.ndarray]
    missing: np.ndarray
    unfit: dict[Status, np.ndarray] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    understood: tuple[str, ...] = ()
    station: np.ndarray | None = None
    column: np.ndarray | None = None
    relative: np.ndarray | None = None
    units: str = ""

    def left_out(self) -> dict[Status, np.ndarray]:
        """Return, by reason, the rows that are left out whatever the grid. The first reason counts."""
        return {Status.MISSING: self.missing, **self.unfit}


def _with_values(table: Table) -> Table:
    """Give a column of NaN to a table that has no values, as that of a synthetic source may."""
    if VALUE in table.columns:
        return table
    columns = table.columns | {VALUE: np.full(len(table.rows), np.nan)}
    return replace(table, columns=columns, headers=table.headers | {VALUE: ""})


def _errors(source: SourceColumns, table: Table) -> tuple[np.ndarray, np.ndarray | None]:
    """Return each row's error, which a change of units scales but does not shift, and `Window.relative`."""
    config, given, units = source.config, table.columns[VALUE], table.units.get(ERROR, "")
    zero, scale = source.units.scale(table)
    if units == "%" and source.units.of(table) != "%":
        size = np.abs(given) / 100 * scale
    else:
        size = source.units.scale(table, units if is_unit(units) and not config.units else None)[1]
    own = table.columns.get(ERROR, np.full(len(given), np.nan)) * size
    if not (config.synthetic and config.relative_error):
        return np.where(np.isnan(own), config.error_of(given) * scale, own), None
    relative = np.where(np.isnan(own)[:, None], [config.relative_error, zero], 0.0)
    return np.where(np.isnan(own), config.least_error * scale, own), relative


def _refuse_errors(source: SourceColumns, table: Table, error: np.ndarray, bad: np.ndarray) -> NoReturn:
    key, row = source.key, bad[0]
    shown = "absent" if np.isnan(error[row]) else error[row]
    more = f" (and {len(bad) - 1:,} more rows lack a positive one)" if bad[1:].size else ""
    way_out = (
        f"Every observation needs a positive standard deviation, from an `error` column or from {key}.error."
    )
    if source.config.relative_error and not source.config.least_error and table.columns[VALUE][row] == 0:
        way_out = f"The value is 0, and so is any fraction of it. Set {key}.error.min to the least error."
    raise EnkfError(f"{table.where(row)}: the error is {shown}{more}. {way_out}")


def _records(source: SourceColumns, table: Table, placed: Placed) -> Records:
    """Turn one file's table into records, and refuse usable rows that have no positive error."""
    given, config = table.columns[VALUE], source.config
    if TIME in source.renamed and TIME not in table.headers:
        raise EnkfError(
            f"{source.key}.columns: {table.path} has no times in a column '{source.request.names[TIME][0]}'."
            " Correct the name."
        )
    with np.errstate(over="ignore", invalid="ignore"):
        columns = [
            table.columns.get(TIME, np.zeros(len(given))),
            source.units.converted(given, source.units.of(table), table),
        ]
        error, relative = _errors(source, table)
        columns += [error, *(placed.coordinates[axis.name] for axis in source.axes)]
    time, value, error, *coordinates = (np.where(np.isfinite(each), each, np.nan) for each in columns)
    timed = TIME not in source.request.optional
    missing = np.isnan(time) & ~table.not_in_calendar & timed
    for values in coordinates:
        missing |= np.isnan(values) & ~placed.unknown
    # A synthetic source has the gaps of its file, unless that holds nothing but places and times.
    if not (config.synthetic and np.isnan(value).all()):
        missing |= np.isnan(value)
    unfit = {
        Status.FLAGGED: table.flagged,
        Status.OUT_OF_RANGE: find_out_of_range(given, *(config.range or (None, None))),
        Status.NOT_IN_CALENDAR: table.not_in_calendar & timed,
        Status.UNKNOWN_STATION: placed.unknown,
    }
    if (bad := np.flatnonzero(~np.any([missing, *unfit.values(), error > 0], axis=0))).size:
        _refuse_errors(source, table, error, bad)
    by_name = {axis.name: values for axis, values in zip(source.axes, coordinates, strict=True)}
    station = placed.names.names if placed.names else None
    return Records(time, value, error, by_name, missing, unfit, (), (), station, placed.column, relative)


def _joined(parts: Sequence[Records], name: str, absent: str | int) -> np.ndarray | None:
    """Join a column that records may lack, or return None if they all do."""
    if all(getattr(part, name) is None for part in parts):
        return None
    return np.concatenate(
        [np.full(len(part.time), absent) if (own := getattr(part, name)) is None else own for part in parts]
    )


def read_source(
    key: str,
    config: SourceConfig,
    files: list[Path],
    variable: Variable,
    clock: Clock,
    timed: bool,
    readers: Sequence[Reader] = READERS,
    listed: Stations | None = None,
) -> Records:
    """Read all the files of a source, and report their mistakes together.

    Unless `timed`, every observation is put at the end of cycle 1, and times only tell rows apart. `listed`
    is the source's table of stations. The values of a synthetic source are NaN, until the truth gives them.
    """
    source, problems = SourceColumns.of(key, config, variable, clock, timed, listed), Problems()
    tables, placed, parts, count = [], [], [], 0
    for path in files:
        with problems.gathering():
            table = _with_values(read(path, source.request, readers))
            tables.append(source.units.with_implied(source.with_described_coordinates(table)))
            count += len(table.rows)
        if count > MAX_ROWS:
            raise EnkfError(
                f"{key} has over {MAX_ROWS:,} rows. Cut its files down to the run's period and region."
            )
    tables = source.with_directions(tables)
    for table in tables:
        with problems.gathering():
            whole = source.completed(source.place(table, key))
            parts.append(_records(source, table, whole))
            placed.append(replace(whole, coordinates={}))
    if len(tables) == len(files):
        with problems.gathering():
            check_options(key, config, tables)
        with problems.gathering():
            source.units.refuse_mixed(tables)
        with problems.gathering():
            source.refuse_unused(tables)
    problems.raise_any()
    time, value, error, missing = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("time", "value", "error", "missing")
    )
    coordinates = {a.name: np.concatenate([part.coordinates[a.name] for part in parts]) for a in source.axes}
    unfit = {status: np.concatenate([part.unfit[status] for part in parts]) for status in parts[0].unfit}
    usable = ~np.any([missing, *unfit.values()], axis=0)
    on_stations = [(table, note) for table, each in zip(tables, placed, strict=True) for note in each.notes]
    if (unknown := unfit[Status.UNKNOWN_STATION]).any() and (unknown | missing).all():
        raise EnkfError(on_stations[0][1])
    station = _joined(parts, "station", "")
    repeated = find_duplicates(time, value, coordinates, usable, source.axes, bool(clock.calendar), station)
    time = time if timed else np.full(count, clock.end(1))
    unfit |= {Status.DUPLICATE: repeated}
    on_files = [
        (table, note)
        for table in tables
        for note in (*table.notes, *source.units.datum_notes(table), *source.coordinate_notes(table))
    ]
    notes = (
        *source_description.said_once([*on_files, *on_stations]),
        *source.units.relative_error_notes(tables[0]),
        *source_description.flag_notes(key, tables),
        *source_description.fill_value_notes(key, tables, usable),
        *source_description.depth_notes(key, config.variable, tables),
    )
    shown = {column_name(axis): coordinates[axis.name] for axis in source.axes if axis.labels is None}
    if config.synthetic:
        value = np.full(count, np.nan)
    else:
        shown[VALUE] = value
    if timed:
        shown = {TIME: time} | shown
    # A file of covariances gives its errors later.
    own_error = None if config.synthetic or (config.correlation and config.correlation.file) else error
    understood = (
        source_description.columns_line(tables, source.units, source.axes, timed),
        *stations_line(tables, placed, listed),
        *source_description.rows_lines(
            shown, own_error, usable, "" if config.synthetic else variable.units, clock
        ),
    )
    column, relative = _joined(parts, "column", -1), _joined(parts, "relative", 0)
    units = variable.units or source.units.of(tables[0]) or ""
    return Records(
        time, value, error, coordinates, missing, unfit, notes, understood, station, column, relative, units
    )
