"""Reading forecasts of a forcing, such as a weather service's, by issue time, lead and member."""

import datetime as dt
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from enkf_tasks.clock import Clock
from enkf_tasks.config.model import ForcingConfig, ForcingForecastConfig
from enkf_tasks.ensemble.encoding import Encoding
from enkf_tasks.ensemble.netcdf import is_netcdf, open_input
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.grid import Grid
from enkf_tasks.grids.matching import difference
from enkf_tasks.grids.variable import Variable
from enkf_tasks.models.forcing import time_cell
from enkf_tasks.models.forcing_files import StoredForcing, TextTable
from enkf_tasks.models.forcing_records import ForcingRecords, IssuedForcing
from enkf_tasks.plan import Forcing, ForcingForecast, ForcingInNetcdf, TimeStamps
from enkf_tasks.planning.forcing_files import (
    LEAD_NAMES,
    MEMBER_COLUMNS,
    ForcingRows,
    by_version,
    find_variable,
    member_axis,
    place,
    read_series,
    refuse_text_options,
)
from enkf_tasks.planning.forcing_spans import Spans, find_spans
from enkf_tasks.readers.cf import read_times
from enkf_tasks.readers.formats import check_options, read_table
from enkf_tasks.readers.interface import TIME, VALUE, Table
from enkf_tasks.units import convert, convertible, is_unit

_ISSUE_NAMES = ["issue", "issue_time", "issue_date", "issued", "forecast_reference_time", "reference_time"]
_ISSUE_NAMES += ["reftime", "init", "init_time", "initial_time"]
_VALID_NAMES = ["valid_time", "valid", "valid_date", TIME, "date", "datetime"]
_DATE_FORMS = ("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%d.%m.%Y", "%m/%d/%Y")
_TIME_FORMS = ("", " %H:%M", "T%H:%M", " %H:%M:%S", "T%H:%M:%S", "T%H:%M:%SZ", "%H", "%H%M")
_ROWS_COMPARED = 400


@dataclass(frozen=True)
class _Issue:
    """One forecast as its file lists it. It is at `index` along any dimension of issue times.

    `stamped` is false if neither the file nor the config says what span a record stands for.
    """

    issued: float
    index: int
    rows: ForcingRows
    stamped: bool
    layout: ForcingInNetcdf | None = None


@dataclass(frozen=True)
class _Reader:
    """Reads the forecasts of the forcing `name`, whose own file has these `measured` rows on this `grid`."""

    name: str
    config: ForcingForecastConfig
    measured: ForcingRows
    grid: Grid
    clock: Clock

    @property
    def key(self) -> str:
        return f"forcing.{self.name}.forecast"

    def _leads(self, numbers: np.ndarray, units: str, where: str) -> np.ndarray:
        """Return leads in the clock's unit."""
        if not self.clock.calendar:
            if self.config.lead_units:
                raise EnkfError(f"{self.key}.lead_units would have no effect, since times are plain numbers.")
            return numbers
        units = self.config.lead_units or units
        # A header in capitals has hours as H, which as a unit would be the henry.
        units = units if convertible(units, "s") or not convertible(units.lower(), "s") else units.lower()
        if not convertible(units, "s") or units.lower().startswith(("month", "year")):
            raise EnkfError(
                f"{self.key}: the lead {where} is {f'in {units!r}' if units else 'without units'}. Set"
                f" {self.key}.lead_units, such as `hours` or `days`, or give the valid times."
            )
        return convert(numbers, units, "s")

    def _rows(
        self, path: Path, time: np.ndarray, values: np.ndarray | None, number: np.ndarray
    ) -> ForcingRows:
        stamped = self.config.stamped or self.measured.stamped
        return ForcingRows(self.key, path, time, values, number, "index", stamped)

    def _table(self, path: Path, names: dict[str, list[str]], optional: set[str]) -> Table:
        given = self.config.columns
        names = {column: [given[column]] if column in given else each for column, each in names.items()}
        return read_table(path, self.key, self.config, names, frozenset(optional - set(given)), self.clock)

    def from_table(self, path: Path) -> Iterator[_Issue]:
        config, value = self.config, {VALUE: [self.name, VALUE]}
        if self.grid.axes:
            raise EnkfError(f"{self.key}: the forcing is a field, and {path} is a table. Give NetCDF files.")
        # A table is read for one column of times at once, so the valid times take a second reading.
        issue = [config.columns["issue"]] if "issue" in config.columns else _ISSUE_NAMES
        names = {TIME: issue, "member": MEMBER_COLUMNS} | value
        names |= {} if TIME in config.columns else {"lead": LEAD_NAMES}
        reader = replace(self, config=config.model_copy(update={"columns": _without(config.columns, TIME)}))
        try:
            table = reader._table(path, names, {"lead", "member"})
        except EnkfError as error:
            raise EnkfError(
                str(error).replace("{time: NAME}", "{issue: NAME}").split(", or list several")[0]
            ) from None
        check_options(self.key, config, [table])
        issued = table.columns[TIME]
        if "lead" in table.columns:
            where = f"'{table.headers['lead']}' in {path}"
            valid = issued + self._leads(table.columns["lead"], table.units.get("lead", ""), where)
        else:
            valid = self._table(path, {TIME: _VALID_NAMES} | value, set()).columns[TIME]
        member = table.columns.get("member", np.zeros(len(valid)))
        members, order = np.unique(member[np.isfinite(member)]), np.argsort(issued, kind="stable")
        for own in np.split(order, np.flatnonzero(np.diff(issued[order])) + 1):
            if len(own) and np.isfinite(issued[own[0]]):
                rows = self._rows(path, valid[own], table.columns[VALUE][own], table.rows[own])
                rows = replace(rows, word=table.row_word, units=table.units.get(VALUE, ""), notes=table.notes)
                if len(members) > 1:
                    rows = by_version(rows, member[own], members, self.clock)
                yield _Issue(float(issued[own[0]]), 0, rows, bool(config.stamped))

    def _coordinate(self, dataset: netCDF4.Dataset, stored: Any, column: str, names: Sequence[str]) -> Any:
        """Return the variable along the values' dimensions that has one of these names, or None."""
        if column in self.config.columns:
            return dataset[find_variable(dataset, [self.config.columns[column]], self.key, column)]
        beside = [v for v in stored.group().variables.values() if set(v.dimensions) <= set(stored.dimensions)]
        fitting = (
            each
            for name in names
            for each in beside
            if name in (each.name.lower(), getattr(each, "standard_name", "")) and each is not stored
        )
        return next(fitting, None)

    def _times(
        self, dataset: netCDF4.Dataset, stored: Any, path: Path
    ) -> tuple[Any, Any, np.ndarray, np.ndarray]:
        """Return the variables of the issue time and of the lead or valid time, and those times.

        The times are (issues,) and (issues, leads, 1), or (issues, leads, 2) if they are bounds.
        """

        def numbers(each: Any) -> np.ndarray:
            return Encoding.of(each).decode(np.atleast_1d(each[...]))

        def times(each: Any, like: Any) -> np.ndarray:
            return read_times(numbers(each), like, self.clock, path, self.key, self.config)

        lead = None if TIME in self.config.columns else self._coordinate(dataset, stored, "lead", LEAD_NAMES)
        issue = self._coordinate(dataset, stored, "issue", _ISSUE_NAMES)
        if issue is None and lead is not None:
            issue = self._coordinate(dataset, stored, "issue", [TIME])
        along = self._coordinate(dataset, stored, TIME, _VALID_NAMES) if lead is None else lead
        if (
            issue is None
            or along is None
            or issue.ndim > 1
            or len(set(along.dimensions) - set(issue.dimensions)) != 1
        ):
            raise EnkfError(
                f"{self.key}: '{stored.name}' in {path} needs an issue time, and a dimension of leads or of"
                f" valid times. Name their variables in {self.key}.columns, as {{issue: NAME, lead: NAME}}."
            )
        issued, edges = times(issue, issue), along.group().variables.get(str(getattr(along, "bounds", "")))
        given = along if edges is None or self.config.stamped else edges
        if lead is None:
            valid = times(given, along)
        else:
            valid = self._leads(numbers(given), str(getattr(lead, "units", "")), f"'{lead.name}' in {path}")
        valid = valid[..., None] if given is along else valid
        if along.ndim > 1 and along.dimensions[1:] == issue.dimensions:
            valid = valid.swapaxes(0, 1)
        valid = np.broadcast_to(valid, (len(issued), *valid.shape[-2:]))
        return issue, along, issued, valid if lead is None else valid + issued[:, None, None]

    def from_netcdf(self, path: Path) -> Iterator[_Issue]:
        config, missing = self.config, refuse_text_options(self.key, self.config, path)
        with open_input(str(path)) as dataset:
            names = [config.columns["value"]] if "value" in config.columns else [self.name, VALUE]
            stored = dataset[variable := find_variable(dataset, names, self.key, "value")]
            kind = getattr(stored, "GRIB_stepType", "")
            if kind == "accum" and not config.stamped:
                raise EnkfError(
                    f"{self.key}: '{stored.name}' in {path} is accumulated, perhaps since the issue time."
                    f" Save the amount or the rate of each interval, and set {self.key}.stamped to `end`."
                )
            issue, along, issued, valid = self._times(dataset, stored, path)
            (leads,) = set(along.dimensions) - set(issue.dimensions)
            layout = ForcingInNetcdf(
                variable,
                stored.dimensions.index(leads),
                missing=missing,
                member_axis=member_axis(stored, config.columns.get("member"), self.key),
                issue_axis=next((i for i, d in enumerate(stored.dimensions) if d in issue.dimensions), None),
            )
            layout, grid = place(dataset, layout, [Variable(self.name, self.grid, "f8")], noisy=False)
            if grid is not self.grid:
                how = difference(self.grid, grid) or "other directions"
                raise EnkfError(
                    f"{self.key}: '{stored.name}' in {path} does not have the cells of {self.measured.path}:"
                    f" {how}. Put both on one grid."
                )
            versions = 1 if layout.member_axis is None else stored.shape[layout.member_axis]
            series = (
                None if grid.axes else read_series(stored, layout)[..., slice(None) if versions > 1 else 0]
            )
            instant = kind == "instant" or ": point" in str(getattr(stored, "cell_methods", ""))
            units = str(getattr(stored, "units", ""))
        for index in np.flatnonzero(np.isfinite(issued)).tolist():
            values, number = None if series is None else series[index], np.arange(valid.shape[1])
            rows = self._rows(path, valid[index].mean(axis=1), values, number)
            rows = replace(
                rows, versions=versions, units=units, bounds=valid[index] if valid.shape[2] > 1 else None
            )
            if instant and not config.stamped:
                rows = replace(rows, stamped="instant", bounds=None)
            stamped = bool(config.stamped or instant) or rows.bounds is not None
            yield _Issue(float(issued[index]), index, rows, stamped, layout if grid.axes else None)


def _without(columns: Any, column: str) -> dict[str, str]:
    return {each: header for each, header in columns.items() if each != column}


def _conversion(key: str, issues: Sequence[_Issue], measured: ForcingRows) -> tuple[float, float, list[str]]:
    """Return the scale and the offset that give forecasts the measured units, and a note if that is open."""
    units, wanted = issues[0].rows.units, measured.units
    if units == wanted:
        return 1.0, 0.0, []
    if not (is_unit(units) and is_unit(wanted)):
        stated = [f"in '{each}'" if each else "without units" for each in (units, wanted)]
        note = (
            f"{key}: the forecasts are {stated[0]} and {measured.path.name} is {stated[1]}. They are taken to"
            " be alike. State the units in both files to have them converted."
        )
        return 1.0, 0.0, [note]
    if not convertible(units, wanted):
        raise EnkfError(
            f"{key}: {issues[0].rows.path} is in '{units}', which cannot be converted to the '{wanted}' of"
            f" {measured.path}. Save the forecasts in those units."
        )
    zero, one = convert(np.arange(2.0), units, wanted).tolist()
    return one - zero, zero, []


def _require_alike(key: str, issues: Sequence[_Issue], clock: Clock) -> None:
    """Refuse forecasts that differ in form, repeat an issue time, or leave open when their records begin."""
    first = issues[0]
    for before, issue in zip([None, *issues], issues, strict=False):
        rows = issue.rows
        if (rows.versions, rows.units, issue.layout) != (first.rows.versions, first.rows.units, first.layout):
            raise EnkfError(
                f"{key}: {first.rows.path} and {rows.path} differ in their members, units or dimensions. Give"
                " all forecasts one form."
            )
        if before and issue.issued - before.issued <= clock.tolerance:
            raise EnkfError(
                f"{key}: two forecasts are issued at {clock.label(issue.issued)}, in {before.rows.path} and"
                f" {rows.path}. Keep one."
            )
        if not issue.stamped and (rows.time > issue.issued + clock.tolerance).all():
            raise EnkfError(
                f"{key}: the first lead in {rows.path} is not 0, so a record may stand for the time before"
                f" its valid time or after it. Set {key}.stamped to `end` or `start`, or to `instant`."
            )


def _whole_fields(issue: _Issue, records: ForcingRecords, active: np.ndarray) -> int:
    """Count a forecast's first records that have a value in every `active` cell, in every version."""
    assert issue.layout
    with open_input(str(issue.rows.path)) as dataset:
        layout = replace(issue.layout, issue=issue.index)
        versions = [StoredForcing(dataset, layout, version) for version in range(issue.rows.versions)]
        whole = (all(np.isfinite(each.read(row))[active].all() for each in versions) for row in records.row)
        return next((count for count, is_whole in enumerate(whole) if not is_whole), len(records.row))


def read_forecasts(
    forcing: Forcing,
    given: ForcingConfig,
    paths: Sequence[Path],
    measured: Spans,
    grid: Grid,
    active: np.ndarray,
) -> tuple[ForcingForecast, IssuedForcing, list[str]]:
    """Read and check a forcing's forecasts. Each is cut off at its first gap.

    The forcing has values in the `active` cells of its `grid`. The result ends with notes for the user.
    """
    assert given.forecast
    clock = measured.clock
    reader = _Reader(forcing.name, given.forecast, measured.rows, grid, clock)
    found = (
        (number, issue)
        for number, path in enumerate(paths)
        for issue in (reader.from_netcdf(path) if is_netcdf(path) else reader.from_table(path))
        if np.isfinite(issue.rows.time).any()
    )
    numbered = sorted(found, key=lambda pair: pair[1].issued)
    if not (issues := [issue for _, issue in numbered]):
        raise EnkfError(
            f"{reader.key}: {paths[0]} holds no forecast with an issue time and a lead. Add them."
        )
    _require_alike(reader.key, issues, clock)
    scale, offset, notes = _conversion(reader.key, issues, measured.rows)
    lasting = float(np.median(measured.records.end - measured.records.begin)) or 1.0
    columns: dict[str, list[Any]] = {name: [] for name in ("issued", "file", "index")}
    parts: dict[str, list[np.ndarray]] = {name: [] for name in ("begin", "end", "values", "row")}
    for number, issue in numbered:
        values = issue.rows.values
        empty = values is not None and not np.isfinite(values).reshape(len(values), -1).all(axis=1).any()
        if empty or issue.issued > clock.end(clock.cycles) + clock.tolerance:
            continue
        # Leads often lie further apart the later they are, and each record lasts until the next.
        spans = find_spans(issue.rows, None, clock, lasting, uneven=True)
        records, begin = spans.records, float(spans.covered[0][0])
        spans.require(begin, reach := spans.reach(begin))
        records = replace(records, row=records.row[np.unique(records.record, return_index=True)[1]])
        count = int(np.searchsorted(records.end, reach + clock.tolerance))
        if count := min(count, _whole_fields(issue, records, active)) if issue.layout else count:
            for name, value in zip(columns, (issue.issued, number, issue.index), strict=True):
                columns[name].append(value)
            for name, each in parts.items():
                each.append(getattr(records, name)[:count])
    arrays = {name: np.concatenate(each) if each else np.empty(0) for name, each in parts.items()}
    arrays["values"] = arrays["values"] * scale + offset
    first = np.cumsum([0, *map(len, parts["row"])])
    issued = IssuedForcing(**{name: np.array(each) for name, each in columns.items()}, first=first, **arrays)
    layout = issues[0].layout and replace(issues[0].layout, scale=scale, offset=offset)
    planned = ForcingForecast(tuple(map(str, paths)), issues[0].rows.versions, layout)
    return planned, issued, [*notes, *dict.fromkeys(note for each in issues for note in each.rows.notes)]


def _table_stamps(forcing: Forcing, spans: Spans, time_format: str | None) -> TimeStamps | None:
    """Return the form in which a table gives its times, if one is found that gives back its own cells."""
    records, clock, position = spans.records, spans.clock, spans.rows.time_position
    if position is None or forcing.text is None:
        return None
    table, layout = TextTable(Path(forcing.path)), replace(forcing.text, position=position)
    cells = [table.cell(line, layout) for line in records.row[-_ROWS_COMPARED:]]
    begins = records.begin[records.record[-_ROWS_COMPARED:]]
    usual = [day + time for day in _DATE_FORMS for time in _TIME_FORMS]
    for form in ([time_format] if time_format else usual) if clock.calendar else [""]:
        try:
            if form:
                last = clock.parse(dt.datetime.strptime(cells[-1], form).isoformat())
            else:
                cells = [f"{float(cell):.12g}" for cell in cells]
                last = float(cells[-1])
        except ValueError:
            continue
        stamps = TimeStamps(position=position, form=form, offset=last - float(begins[-1]))
        if [time_cell(stamps, begin, clock) for begin in begins] == cells:
            return stamps
    return None


def find_stamps(forcing: Forcing, given: ForcingConfig, spans: Spans) -> TimeStamps:
    """Return how to write forecasts in the form of a forcing's own file, which a program reads."""
    spacings, stamps = np.diff(spans.records.begin[-_ROWS_COMPARED:]), None
    if len(spacings) and np.ptp(spacings) <= 2 * spans.clock.tolerance:
        if forcing.netcdf:
            stamps = TimeStamps(variable=spans.rows.time_variable)
        else:
            stamps = _table_stamps(forcing, spans, given.time_format)
    if not stamps:
        raise EnkfError(
            f"forcing.{forcing.name}.forecast: the model gets forecasts in the form of {forcing.path}, and"
            " that form cannot be continued. It needs evenly spaced records and, in a table, one column of"
            " times such as 2020-01-31 or 2020-01-31T06:00, in a zone without summer time."
        )
    return stamps
