"""Planning the forcing: the span of time that each record stands for, and checks of its values.

Fields are read a record at a time, so that memory does not grow with the length of the run.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations, pairwise
from pathlib import Path

import numpy as np

from enkf_tasks.clock import Clock, Duration
from enkf_tasks.config.schema import Config
from enkf_tasks.ensemble.encoding import Encoding
from enkf_tasks.ensemble.netcdf import is_netcdf, open_input
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.grid import Grid
from enkf_tasks.grids.variable import Variable
from enkf_tasks.models import adapter_for
from enkf_tasks.models.forcing import ForcingRecords, StoredForcing, TextTable
from enkf_tasks.plan import Forcing, ForcingInText, Plan
from enkf_tasks.planning import scales
from enkf_tasks.planning.forcing_files import ForcingRows, read_netcdf_forcing, read_text_forcing
from enkf_tasks.planning.inputs import one_file
from enkf_tasks.planning.parameters import NO_AXES, check_name
from enkf_tasks.planning.scales import random_field
from enkf_tasks.readers.cells import parse_number

# Without `max_gap`, records may lie this many times their usual spacing apart.
_LONGEST_GAP_FACTOR = 1.5
_SHORTEST_MONTH = 28 * 86400


def _months_between(times: np.ndarray, usual: float, stamped: str, clock: Clock) -> int:
    """Return how many calendar months lie between records, or 0 if they do not go by months."""
    if not clock.calendar or usual < _SHORTEST_MONTH:
        return 0
    dates = [clock.moment(time) for time in times]
    months = np.diff([12 * date.year + date.month for date in dates])
    days = [date.day for date in dates]
    by_month = len(set(days)) == 1 or (stamped == "middle" and min(days) >= 14 and max(days) <= 17)
    return int(np.median(months)) if by_month else 0


def _moved(times: np.ndarray, months: int, clock: Clock, from_first_day: bool = False) -> np.ndarray:
    """Return times moved by some calendar months, from their own day or from the first of their month."""
    starts = [clock.moment(time).isoformat() for time in times]
    starts = [start[:7] for start in starts] if from_first_day else starts
    return np.array([clock.parse(each) + replace(clock, start=each).after(months, True) for each in starts])


def _spans(
    times: np.ndarray, joined: np.ndarray, usual: float, stamped: str, clock: Clock
) -> tuple[np.ndarray, np.ndarray]:
    """Return when each record begins and ends.

    A record reaches its neighbour if the two are `joined`, and otherwise lasts for the `usual` time.
    """
    if stamped == "instant":
        return times, times
    before = {"start": 0.0, "middle": 0.5, "end": 1.0}[stamped]
    begin, end = times - before * usual, times + (1 - before) * usual
    months = _months_between(times, usual, stamped, clock)
    if months and stamped != "middle":
        begin, end = (_moved(times, round(months * side), clock) for side in (-before, 1 - before))
    elif months == 1:
        begin, end = (_moved(times, side, clock, from_first_day=True) for side in (0, 1))
        joined = joined & (begin[1:] > end[:-1])
    edge = (before * times[:-1] + (1 - before) * times[1:])[joined]
    begin[1:][joined], end[:-1][joined] = edge, edge
    return begin, end


def _require_cover(
    rows: ForcingRows, begin: np.ndarray, end: np.ndarray, first: float, last: float, clock: Clock
) -> None:
    """Raise unless the spans cover the time from `first` to `last`, with no gap and no overlap."""
    label, tolerance = clock.label, clock.tolerance
    if begin[0] > first + tolerance or end[-1] < last - tolerance:
        stamps = f" Its times are taken as `stamped: {rows.stamped}`." if rows.bounds is None else ""
        raise EnkfError(
            f"{rows.key}: {rows.path} covers {label(begin[0])} to {label(end[-1])}, and the run, with any"
            f" spin-up, needs {label(first)} to {label(last)}.{stamps} Add records, or shorten the run."
        )
    inside = (begin[1:] > first + tolerance) & (end[:-1] < last - tolerance)
    if len(overlaps := np.flatnonzero(inside & (begin[1:] < end[:-1] - tolerance))):
        raise EnkfError(
            f"{rows.key}: records of {rows.path} overlap at {label(begin[overlaps[0] + 1])}. Correct the"
            f" bounds of its times, or set {rows.key}.stamped to do without them."
        )
    if len(gaps := np.flatnonzero(inside & (begin[1:] > end[:-1] + tolerance))):
        more = f", and {len(gaps) - 1} more" if len(gaps) > 1 else ""
        bridge = "max_gap" if rows.bounds is None else "stamped and max_gap"
        raise EnkfError(
            f"{rows.key}: {rows.path} has a gap from {label(end[gaps[0]])} to"
            f" {label(begin[gaps[0] + 1])}{more}. Fill in the values, or set {rows.key}.{bridge} to"
            " bridge it."
        )


def _refuse_conflicts(
    rows: ForcingRows, order: np.ndarray, record: np.ndarray, used: range, clock: Clock
) -> None:
    """Raise if the file has two fields, or two different values, for a time that the run uses."""
    again = (np.diff(record) == 0) & (record[1:] >= used.start) & (record[1:] < used.stop)
    if rows.values is not None:
        again &= np.diff(rows.values[order]) != 0
    if again.any():
        one, other = order[np.argmax(again) :][:2]
        raise EnkfError(
            f"{rows.key}: {rows.path} has two records for {clock.label(rows.time[one])}, at {rows.word}"
            f" {rows.number[one]} and {rows.word} {rows.number[other]}. Keep one."
        )


def find_records(
    rows: ForcingRows, max_gap: Duration | None, first: float, last: float, clock: Clock
) -> ForcingRecords:
    """Return the records, checked to cover `first` to `last`. A row with no value counts as absent."""
    present = np.isfinite(rows.time) & (True if rows.values is None else np.isfinite(rows.values))
    order = np.flatnonzero(present)[np.argsort(rows.time[present], kind="stable")]
    times, distinct, record = np.unique(rows.time[order], return_index=True, return_inverse=True)
    if len(times) < (2 if rows.bounds is None else 1):
        raise EnkfError(
            f"{rows.key}: {rows.path} has {'only one' if len(times) else 'no'} value, which does not tell how"
            " long a record lasts. Give two or more; a constant belongs in the model."
        )
    if rows.bounds is None:
        spacings = np.diff(np.unique(rows.time[np.isfinite(rows.time)]))
        usual = float(np.quantile(spacings, 0.5, method="lower"))
        longest = _LONGEST_GAP_FACTOR * usual
        if max_gap:
            # Real months are up to 2% longer than the nominal one, and February is 8% shorter.
            longest = clock.nominal(max_gap) + (2 * 86400 if max_gap.in_months else 0)
        joined = np.diff(times) <= longest + clock.tolerance
        if longest < usual - clock.tolerance:
            raise EnkfError(f"{rows.key}.max_gap is less than the usual time between records. Raise it.")
        begin, end = _spans(times, joined, usual, rows.stamped, clock)
        # Instants cover the time between two of them.
        covered = (times[:-1][joined], times[1:][joined]) if rows.stamped == "instant" else (begin, end)
    else:
        begin, end = np.sort(rows.bounds[order[distinct]], axis=1).T
        covered = begin, end
    _require_cover(rows, *(covered if len(covered[0]) else (times, times)), first, last, clock)
    values = np.empty(0) if rows.values is None else rows.values[order[distinct]]
    records = ForcingRecords(begin, end, values, rows.number[order], record)
    _refuse_conflicts(rows, order, record, records.touched(first, last, clock.tolerance), clock)
    return records


@dataclass(frozen=True)
class PlannedForcing:
    """A forcing as it was read. `checksums` has one for each record, and `active` marks cells with values."""

    forcing: Forcing
    records: ForcingRecords
    checksums: np.ndarray
    grid: Grid
    active: np.ndarray
    notes: tuple[str, ...] = ()

    def digests(self, plan: Plan) -> list[str]:
        """Return a digest of the forcing that each cycle uses, with the spin-up as cycle 0."""
        records, digests = self.records, []
        edges = [_first_time(plan), *plan.clock.ends()]
        for start, end in pairwise(edges):
            used = records.touched(start, end, plan.clock.tolerance) if end > start else range(0)
            times = np.array([each[used.start : used.stop] for each in (records.begin, records.end)])
            times = times if records.instants else np.clip(times, start, end)
            content = times.tobytes() + self.checksums[used.start : used.stop].tobytes()
            digests.append(hashlib.sha256(content).hexdigest()[:16] if used else "")
        return digests


def _first_time(plan: Plan) -> float:
    spin_up = plan.initial.spin_up
    return plan.clock.after(-spin_up.amount, spin_up.in_months) if spin_up else plan.clock.end(0)


def _holds(word: str, value: float, decimal: str) -> bool:
    try:
        return parse_number(word, decimal) == value
    except ValueError:
        return False


def _replaceable(forcing: Forcing, records: ForcingRecords, used: range) -> ForcingInText:
    """Return a table's layout for rewriting it, and raise if a value that was read cannot be found in it."""
    assert forcing.text
    table, layout = TextTable(Path(forcing.path)), forcing.text
    lines, of_record = records.rows(used)
    # Where blanks separate the cells, a date and its time of day may be two cells under one name.
    for shift in range(2 if layout.separator == " " else 1):
        layout = replace(forcing.text, position=forcing.text.position + shift)
        lost = [
            line
            for line, value in zip(lines, records.values[of_record], strict=True)
            if not _holds(table.cell(line, layout), value, layout.decimal)
        ]
        if not lost:
            break
    else:
        raise EnkfError(
            f"{forcing.path}, line {lost[0]}: the value of '{forcing.name}' cannot be replaced in a member's"
            " copy of the file. Save it unzipped and as text, with plain numbers and a line for each row."
        )
    if layout.separator != " ":
        return layout
    spans = {line: table.span(line, layout) for line in records.row}
    padded = any(table.blanks_before(line, begin) > 1 for line, (begin, _) in spans.items())
    return replace(layout, aligned=padded and len({end for _, end in spans.values()}) == 1)


def _check_precision(forcing: Forcing, records: ForcingRecords, used: range) -> None:
    """Raise if integers or narrow columns would round the noise away in a member's copy of the file."""
    assert forcing.noise
    rows, of_record = (each[:100] for each in records.rows(used))
    size = forcing.noise.std
    if forcing.text:
        table, values = TextTable(Path(forcing.path)), records.values[of_record]
        size *= float(np.abs(values).mean()) if forcing.lognormal else 1
        wanted = values + size * np.linspace(0.5, 1, len(values))
        for line, value in zip(rows, wanted, strict=True):
            table.replace(line, forcing.text, value)
        written = [float(table.cell(line, forcing.text).replace(",", ".")) for line in rows]
        rounding = np.abs(written - wanted).mean()
    else:
        assert forcing.netcdf
        with open_input(forcing.path) as dataset:
            encoding, stored = (
                Encoding.of(dataset[forcing.netcdf.variable]),
                StoredForcing(dataset, forcing.netcdf),
            )
            rounding = 0.0 if encoding.dtype.kind == "f" else abs(encoding.scale) / 4
            if rounding and forcing.lognormal:
                size *= float(np.mean([np.nanmean(np.abs(stored.read(row))) for row in rows]))
    if rounding > size / 3 > 0:
        raise EnkfError(
            f"forcing.{forcing.name}: {forcing.path} holds too few digits for noise of about {size:.2g},"
            " which a member's copy would round away. Save it with floating-point numbers, or more decimals."
        )


def _scan_fields(
    forcing: Forcing, records: ForcingRecords, used: range, clock: Clock
) -> tuple[np.ndarray, np.ndarray]:
    """Return a checksum of each record, and the cells that have values, which must be the same in all."""
    assert forcing.netcdf
    checksums, active = np.zeros(len(records.begin), "S16"), None
    with open_input(forcing.path) as dataset:
        stored = StoredForcing(dataset, forcing.netcdf)
        for row, record in zip(*records.rows(used), strict=True):
            values = stored.read(row)
            present = np.isfinite(values)
            active = present if active is None else active
            if (differing := int((present != active).sum())) or not active.any():
                times = [clock.label(records.begin[each]) for each in (used.start, record)]
                if differing:
                    problem = f"{differing} cells have a value at only one of {' and '.join(times)}"
                else:
                    problem = f"the record for {times[0]} has no value"
                raise EnkfError(
                    f"forcing.{forcing.name}: in {forcing.path}, {problem}."
                    " Fill the gaps: only a masked cell, which is missing throughout, may have none."
                )
            checksums[record] = hashlib.sha256(np.where(present, values, np.nan).tobytes()).digest()[:16]
    assert active is not None
    return checksums, active


def _described(rows: ForcingRows, grid: Grid, state: Sequence[Variable]) -> str:
    """Return the words that tell the user how a forcing was understood."""
    like = next((f"the grid of {v.name}" for v in state if v.grid is grid), f"a grid of its own {grid.shape}")
    span = f"stamped: {rows.stamped}" if rows.bounds is None else "times with bounds"
    return f"{f'fields on {like}' if grid.axes else 'a series'} in {rows.path.name}, {span}"


def model_reads_files(config: Config, plan: Plan) -> bool:
    """Tell whether the model gets its forcing as files. A command that is at fault is not in the plan."""
    return config.runs_command or bool(plan.model and adapter_for(plan.model, plan.clock).reads_files)


def plan_forcing(
    name: str, config: Config, files: dict[str, list[Path]], plan: Plan, state: Sequence[Variable]
) -> PlannedForcing:
    """Read one forcing, and check that it covers the run, and that the model can be given its noise."""
    given, key, clock = config.forcing[name], f"forcing.{name}", plan.clock
    check_name(name, "forcing")
    path = one_file(files, f"{key}.file")
    forcing, grid = Forcing(name, str(path)), NO_AXES
    if is_netcdf(path):
        rows, layout, grid = read_netcdf_forcing(name, given, path, state, clock)
        forcing = replace(forcing, netcdf=layout)
    else:
        rows, text = read_text_forcing(name, given, path, clock)
        forcing = replace(forcing, text=text)
    max_gap = None
    if given.max_gap is not None:
        max_gap = scales.duration(given.max_gap, f"{key}.max_gap", bool(clock.calendar), False)
    first, last = _first_time(plan), clock.end(clock.cycles)
    records = find_records(rows, max_gap, first, last, clock)
    used = records.touched(first, last, clock.tolerance)
    checksums, active = (
        _scan_fields(forcing, records, used, clock) if grid.axes else (records.values, np.array(True))
    )
    if given.noise:
        forcing = replace(
            forcing,
            noise=random_field(given.noise, f"{key}.noise", Variable(name, grid, "f8"), clock),
            lognormal=given.noise.kind == "lognormal",
            bounds=given.bounds,
            noise_in_truth=bool(config.twin and config.twin.noise),
        )
        if model_reads_files(config, plan):
            if forcing.text:
                forcing = replace(forcing, text=_replaceable(forcing, records, used))
            _check_precision(forcing, records, used)
    return PlannedForcing(
        replace(forcing, described=_described(rows, grid, state)),
        records,
        checksums,
        grid,
        active,
        rows.notes,
    )


def check_shared_columns(forcing: Sequence[Forcing]) -> None:
    """Raise if two forcings with different noise are the same column of a file that the model reads."""
    for one, other in combinations(forcing, 2):
        columns = {
            (each.path, each.netcdf and each.netcdf.variable, each.text and each.text.position)
            for each in (one, other)
        }
        if len(columns) == 1 and (one.noise or other.noise):
            raise EnkfError(
                f"forcing: '{one.name}' and '{other.name}' are the same values of {one.path}, and a member's"
                " copy of it can hold them with one noise only. Remove one, or give it a file of its own."
            )
