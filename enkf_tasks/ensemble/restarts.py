"""A command model's restart files: putting the state into a copy of them, and reading it from new ones."""

import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from enkf_tasks.clock import Clock
from enkf_tasks.ensemble import read_header
from enkf_tasks.ensemble.copies import copy_file
from enkf_tasks.ensemble.encoding import Encoding
from enkf_tasks.ensemble.members import Ensemble
from enkf_tasks.ensemble.times import readings_on_clock
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.variable import Variable
from enkf_tasks.plan import MemberFile

# A model's own time step need not divide ours, so it may miss the end by this fraction of its run.
_TIME_SLACK = 0.01


def _require_present(file: MemberFile) -> None:
    if lost := [path for path in file.paths if not os.path.isfile(path)]:
        raise EnkfError(
            f"{lost[0]} is missing. Restore it, or run again with --redo-from the time of its cycle."
        )


def changed_variables(
    file: MemberFile, variables: Sequence[Variable], state: Mapping[str, np.ndarray]
) -> list[Variable]:
    """Return the variables whose active cells the files do not hold already, in a member's precision."""
    _require_present(file)

    def differs(stored: np.ndarray, values: np.ndarray, dtype: str) -> bool:
        return bool(((stored.astype(dtype) != values.astype(dtype)) & ~np.isnan(values)).any())

    with Ensemble([file]) as source:
        return [each for each in variables if differs(source.read(each), state[each.name], each.dtype)]


def write_restart(
    old: MemberFile, paths: Sequence[Path], variables: Sequence[Variable], state: Mapping[str, np.ndarray]
) -> dict[str, int]:
    """Copy the files of `old` to `paths`, changing only the active cells of the variables.

    Returns how many values of each variable lay beyond the range that its file can hold.
    """
    _require_present(old)
    for path in paths:
        path.parent.mkdir(parents=True, exist_ok=True)
    new = old.at(paths)
    originals = dict(zip(new.paths, old.paths, strict=True))
    for copy, original in originals.items():
        copy_file(original, copy)
    with Ensemble([new], originals) as target:
        return {v.name: target.write(v, v.grid.whole, state[v.name]) for v in variables}


def _check_shapes(file: MemberFile, variables: Sequence[Variable]) -> None:
    """Raise unless the files that a model wrote hold every variable, on the dimensions of its grid."""
    with ExitStack() as stack:
        parts = {file.where(variable.name).part for variable in variables}
        headers = {
            part: stack.enter_context(read_header(file.paths[part], file.described(part))) for part in parts
        }
        for variable in variables:
            where, grid = file.where(variable.name), variable.grid
            header = headers[where.part]
            if not (found := header.variables.get(where.name)):
                raise EnkfError(f"{header.path} has no variable '{where.name}'")
            wanted, sizes = dict(zip(grid.dimensions, grid.shape, strict=True)), {}
            if len(dimensions := where.dimensions or found.dimensions) == len(found.shape):
                cells = header.state_parts(where.name, dimensions, file.cuts)
                sizes = {name: len(each) for name, each in cells.items() if isinstance(each, range)}
            if {name: size for name, size in sizes.items() if size != 1 or name in wanted} != wanted:
                raise EnkfError(
                    f"'{where.name}' in {header.path} has the dimensions {sizes or found.shape}, and the"
                    f" state has {wanted}. If the model adds records, take the latest, as in grid.select:"
                    " {time: -1}"
                )


def read_restart(
    file: MemberFile, variables: Sequence[Variable], before: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Return the state in files that a model wrote. Cells that were masked `before` its step stay so."""
    _check_shapes(file, variables)
    state = {}
    with Ensemble([file]) as source:
        for variable in variables:
            values, masked = source.read(variable), np.isnan(before[variable.name])
            if bad := int((~np.isfinite(values) & ~masked).sum()):
                raise EnkfError(
                    f"'{variable.name}' is NaN or missing in {bad} active cells of its output. If the model"
                    " is unstable, shorten its time step, lower the noise or the inflation, or set bounds"
                )
            state[variable.name] = np.where(masked, np.nan, values)
    return state


@dataclass(frozen=True)
class _Dates:
    """The times of a restart file's records, on the run's clock. The state is the record at `index`.

    `times` has a row for each calendar that the file may be in. `origin` is the date in its `units`, and
    `precision` is the smallest difference that its numbers can show.
    """

    times: np.ndarray
    index: int
    units: str
    origin: float
    precision: float

    @property
    def time(self) -> float:
        return float(self.times[0, self.index])

    def at(self, time: float, slack: float) -> np.ndarray:
        """Tell for each record whether it is at a time."""
        return (np.abs(self.times - time) < max(slack, self.precision)).any(axis=0)


def _dates(file: MemberFile, variable: Variable, clock: Clock) -> _Dates | None:
    """Return the dates of a variable's records, or None unless its file gives them as instants."""
    where = file.where(variable.name)
    with read_header(file.paths[where.part], file.described(where.part)) as header:
        dimensions = where.dimensions or header.variables[where.name].dimensions
        parts = header.state_parts(where.name, dimensions, file.cuts)
        records: dict[int | None, int] = {
            axis: part if isinstance(part, int) else 0
            for axis, (name, part) in enumerate(parts.items())
            if name not in variable.grid.dimensions
        }
        for axis, index in (records | {None: 0}).items():
            # A time with bounds may lie anywhere between them.
            if (found := header.times_along(where.name, axis)) and "bounds" not in found.attributes:
                return _decode_dates(np.ravel(found.read()), found.encoding, found.attributes, index, clock)
    return None


def _decode_dates(
    raw: np.ndarray, encoding: Encoding, attributes: Mapping[str, Any], index: int, clock: Clock
) -> _Dates | None:
    values = encoding.decode(raw)
    following = values[index] + encoding.scale * (np.spacing(abs(raw[index])) if raw.dtype.kind == "f" else 1)
    try:
        times = np.array(readings_on_clock(np.append(values, [0, following]), attributes, clock))
    except (ValueError, TypeError, OverflowError):
        return None
    precision = abs(times[0, -1] - times[0, index])
    return _Dates(times[:, :-2], index, str(attributes["units"]), times[0, -2], precision)


def check_restart_time(
    old: MemberFile, new: MemberFile, variables: Sequence[Variable], clock: Clock, start: float, end: float
) -> None:
    """Raise if the files that a model wrote show for certain that their state is not that at `end`.

    Many models count time from a date of their own or from the start of each run, or leave it as it is. So
    a time is believed only if the `old` file, which the model started from, was dated `start`.
    """
    if not clock.calendar:
        return
    slack = _TIME_SLACK * (end - start)
    for part, variable in {new.where(each.name).part: each for each in variables}.items():
        if not (after := _dates(new, variable, clock)) or after.at(end, slack)[after.index]:
            continue
        if not (before := _dates(old, variable, clock)) or not before.at(start, slack)[before.index]:
            continue
        same_origin = after.units == before.units or abs(after.origin - start) < slack
        counts_from_start = abs(after.time - after.origin - (end - start)) < slack
        has_record = after.at(end, slack).any() and not before.at(end, slack).any()
        has_moved = after.time > before.time + slack
        if not same_origin or counts_from_start or not (has_moved or has_record):
            continue
        found = f"the state in {Path(new.paths[part]).name} is dated {clock.label(after.time)}"
        if has_record and after.time < end:
            raise EnkfError(
                f"{found}, and another record is that for {clock.label(end)}. Take the latest record, with -1"
                " in grid.select"
            )
        raise EnkfError(
            f"{found}, so the model {'ran past' if after.time > end else 'did not reach'}"
            f" {clock.label(end)}. Have it run for {{seconds}} or until {{end}}, and write its last restart"
            " then. If it dates every restart early or late, date the first one in the same way"
        )
