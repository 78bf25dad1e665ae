"""Planning the forcing: reading it, and checking that it covers the run and that the model can be given it.

Fields are read a record at a time, so that memory does not grow with the length of the run.
"""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, pairwise, zip_longest
from pathlib import Path

import numpy as np

from enkf_tasks.clock import Clock
from enkf_tasks.config.schema import Config
from enkf_tasks.ensemble.encoding import Encoding
from enkf_tasks.ensemble.netcdf import is_netcdf, open_input
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.grid import Grid
from enkf_tasks.grids.variable import Variable
from enkf_tasks.models import adapter_for
from enkf_tasks.models.forcing_files import StoredForcing, TextTable
from enkf_tasks.models.forcing_records import ForcingRecords, IssuedForcing
from enkf_tasks.plan import Forcing, ForcingForecast, ForcingInText, Plan
from enkf_tasks.planning import scales
from enkf_tasks.planning.forcing_files import ForcingRows, read_netcdf_forcing, read_text_forcing
from enkf_tasks.planning.forcing_forecasts import find_stamps, read_forecasts
from enkf_tasks.planning.forcing_spans import find_spans
from enkf_tasks.planning.inputs import one_file
from enkf_tasks.planning.parameter_grids import NO_AXES
from enkf_tasks.planning.parameters import check_name
from enkf_tasks.planning.random_fields import FieldPlanner
from enkf_tasks.readers.cells import parse_number

_ROWS_COMPARED = 100


@dataclass(frozen=True)
class PlannedForcing:
    """A forcing as it was read. `checksums` has one for each record, and `active` marks cells with values.

    Extended forecasts can use the records up to the time `reach`, or else the forecasts that were `issued`.
    """

    forcing: Forcing
    records: ForcingRecords
    checksums: np.ndarray
    grid: Grid
    active: np.ndarray
    notes: tuple[str, ...]
    reach: float
    issued: IssuedForcing | None

    def known_until(self, time: float, tolerance: float) -> float:
        """Return how far the forcing is known to an extended forecast that starts at this time."""
        if not self.issued:
            return self.reach
        number = self.issued.latest(time, tolerance)
        return time if number is None else float(self.issued.records(number).end[-1])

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
    # Noise that is a fraction of the value is as large as the values are.
    is_fraction = forcing.lognormal or bool(forcing.noise.relative)
    size = forcing.noise.relative or forcing.noise.std
    if forcing.text:
        table, values = TextTable(Path(forcing.path)), records.values[of_record]
        size *= float(np.abs(values).mean()) if is_fraction else 1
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
            if rounding and is_fraction:
                size *= float(np.mean([np.nanmean(np.abs(stored.read(row))) for row in rows]))
    if rounding > size / 3 > 0:
        raise EnkfError(
            f"forcing.{forcing.name}: {forcing.path} holds too few digits for noise of about {size:.2g},"
            " which a member's copy would round away. Save it with floating-point numbers, or more decimals."
        )


def _scan_fields(
    forcing: Forcing, records: ForcingRecords, used: range, wanted: range, clock: Clock
) -> tuple[np.ndarray, np.ndarray, int]:
    """Return a checksum of each record, and the cells that have values, which must be the same in all `used`.

    The third result is the first of the later records that are `wanted` whose cells differ, or else their
    end.
    """
    assert forcing.netcdf
    checksums, active = np.zeros(len(records.begin), "S16"), None
    with open_input(forcing.path) as dataset:
        versions = [StoredForcing(dataset, forcing.netcdf, version) for version in range(forcing.members)]
        for row, record in zip(*records.rows(wanted), strict=True):
            digest = hashlib.sha256()
            for stored in versions:
                values = stored.read(row)
                present = np.isfinite(values)
                active = present if active is None else active
                if (differing := int((present != active).sum())) or not active.any():
                    if record >= used.stop:
                        return checksums, active, int(record)
                    times = [clock.label(records.begin[each]) for each in (used.start, record)]
                    if differing:
                        problem = f"{differing} cells have a value at only one of {' and '.join(times)}"
                        problem += ", or in only some members" if forcing.members > 1 else ""
                    else:
                        problem = f"the record for {times[0]} has no value"
                    raise EnkfError(
                        f"forcing.{forcing.name}: in {forcing.path}, {problem}."
                        " Fill the gaps: only a masked cell, which is missing throughout, may have none."
                    )
                digest.update(np.where(present, values, np.nan).tobytes())
            checksums[record] = digest.digest()[:16]
    assert active is not None
    return checksums, active, wanted.stop


def _described(rows: ForcingRows, grid: Grid, state: Sequence[Variable]) -> str:
    """Return the words that tell the user how a forcing was understood."""
    like = next((f"the grid of {v.name}" for v in state if v.grid is grid), f"a grid of its own {grid.shape}")
    span = f"stamped: {rows.stamped}" if rows.bounds is None else "times with bounds"
    ensemble = f", an ensemble of {rows.versions}" if rows.versions > 1 else ""
    return f"{f'fields on {like}' if grid.axes else 'a series'} in {rows.path.name}, {span}{ensemble}"


def _forecast_words(forecast: ForcingForecast, issued: IssuedForcing, clock: Clock) -> str:
    if not len(times := issued.issued):
        return "; no forecast of it is issued by the last analysis"
    ensemble = f" of {forecast.members} members" if forecast.members > 1 else ""
    return (
        f"; {len(times):,} forecast{'s' if times[1:].size else ''}{ensemble}, the last issued at"
        f" {clock.label(times[-1])} for {clock.label(issued.begin[issued.first[-2]])} to"
        f" {clock.label(issued.end[-1])}"
    )


def _ensemble_notes(key: str, versions: int, plan: Plan) -> list[str]:
    """State which member gets which version of an ensemble, unless there is one for each."""
    if versions in (1, plan.members):
        return []
    if versions > plan.members:
        rule = f"only the first {plan.members} drive the run's members"
    else:
        rule = f"the run's {plan.members} take them in turn: member {versions + 1} has the first again"
    return [f"{key} has {versions} members, and {rule}."]


def model_reads_files(config: Config, plan: Plan) -> bool:
    """Tell whether the model gets its forcing as files. A command that is at fault is not in the plan."""
    return config.runs_command or bool(plan.model and adapter_for(plan.model, plan.clock).reads_files)


def plan_forcing(
    name: str,
    config: Config,
    files: dict[str, list[Path]],
    plan: Plan,
    state: Sequence[Variable],
    planner: FieldPlanner,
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
    spans = find_spans(rows, max_gap, clock)
    spans.require(first, last)
    # Extended forecasts take what there is beyond the last cycle.
    leads = plan.extended_forecast.leads if plan.extended_forecast and not given.forecast else 0
    spans.require(first, reach := max(min(spans.reach(last), clock.end(clock.cycles + leads)), last))
    records, forcing = spans.records, replace(forcing, members=rows.versions)
    used, wanted = (records.touched(first, end, clock.tolerance) for end in (last, reach))
    checksums, active = records.values, np.array(True)
    if grid.axes:
        checksums, active, whole = _scan_fields(forcing, records, used, wanted, clock)
        reach = min(reach, float(records.end[whole - 1]))
    if given.noise:
        forcing = replace(
            forcing,
            noise=planner.plan(given.noise, f"{key}.noise", "noise", Variable(name, grid, "f8"), active),
            lognormal=given.noise.kind == "lognormal",
            bounds=given.bounds,
            noise_in_truth=bool(config.twin and config.twin.noise),
        )
    reads_files = model_reads_files(config, plan)
    if reads_files and forcing.text and (given.noise or given.forecast or forcing.members > 1):
        forcing = replace(forcing, text=_replaceable(forcing, records.of_version(0), wanted))
    if reads_files and given.noise:
        _check_precision(forcing, records.of_version(0), used)
    notes = [*rows.notes, *_ensemble_notes(key, forcing.members, plan)]
    described, issued = _described(rows, grid, state), None
    if given.forecast:
        paths = files[f"{key}.forecast.files"]
        forecast, issued, said = read_forecasts(forcing, given, paths, spans, grid, active)
        stamps = find_stamps(forcing, given, spans) if reads_files else None
        forcing = replace(forcing, forecast=replace(forecast, stamps=stamps))
        notes += said + _ensemble_notes(f"{key}.forecast", forecast.members, plan)
        described += _forecast_words(forecast, issued, clock)
    forcing = replace(forcing, described=described)
    return PlannedForcing(forcing, records, checksums, grid, active, tuple(notes), reach, issued)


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


def check_other_columns(forcing: Mapping[str, PlannedForcing]) -> None:
    """Raise if a table that a program gets forecasts in has a column for which there would be no values."""
    for planned in forcing.values():
        own, text = planned.forcing, planned.forcing.text
        if not (text and own.forecast and own.forecast.stamps):
            continue
        sharing = (each.forcing for each in forcing.values() if each.forcing.path == own.path)
        known = {own.forecast.stamps.position, *(each.text.position for each in sharing if each.text)}
        table = TextTable(Path(own.path))
        rows = [table.cells(line, text) for line in planned.records.row[-_ROWS_COMPARED:]]
        for position, cells in enumerate(zip_longest(*rows)):
            if position not in known and len(set(cells)) > 1:
                raise EnkfError(
                    f"forcing.{own.name}.forecast: the model gets forecasts in the form of {own.path}, whose"
                    f" column {position + 1} is no forcing, and would have no values. List it under"
                    " `forcing`, or remove it from the file."
                )
