"""The span of time that each record of a forcing stands for, and how far the records reach without a gap."""

from dataclasses import dataclass, replace

import numpy as np

from enkf_tasks.clock import Clock, Duration
from enkf_tasks.errors import EnkfError
from enkf_tasks.models.forcing_records import ForcingRecords
from enkf_tasks.planning.forcing_files import ForcingRows

# Without `max_gap`, records may lie this many times their usual spacing apart.
_LONGEST_GAP_FACTOR = 1.5
_SHORTEST_MONTH = 28 * 86400


def _months_between(times: np.ndarray, usual: float, stamped: str, clock: Clock) -> int:
    """Return how many calendar months lie between records, or 0 if they do not go by months."""
    if not clock.calendar or usual < _SHORTEST_MONTH or len(times) < 2:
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


@dataclass(frozen=True)
class Spans:
    """The `records` that a file's `rows` make. `covered` are the spans of time for which they give a value.

    `order` lists the rows that have a value, by time.
    """

    rows: ForcingRows
    records: ForcingRecords
    covered: tuple[np.ndarray, np.ndarray]
    order: np.ndarray
    clock: Clock

    def require(self, first: float, last: float) -> None:
        """Raise unless the records cover the time from `first` to `last`, with one value for each time."""
        rows, record, clock = self.rows, self.records.record, self.clock
        _require_cover(rows, *self.covered, first, last, clock)
        used = self.records.touched(first, last, clock.tolerance)
        again = (np.diff(record) == 0) & (record[1:] >= used.start) & (record[1:] < used.stop)
        if rows.values is not None:
            again &= np.diff(rows.values[self.order].reshape(len(record), -1), axis=0).any(axis=1)
        if again.any():
            one, other = self.order[np.argmax(again) :][:2]
            raise EnkfError(
                f"{rows.key}: {rows.path} has two records for {clock.label(rows.time[one])}, at {rows.word}"
                f" {rows.number[one]} and {rows.word} {rows.number[other]}. Keep one."
            )

    def reach(self, time: float) -> float:
        """Return how far the records go on without a gap, from a time that they cover."""
        (begin, end), tolerance = self.covered, self.clock.tolerance
        stops = end[np.append(begin[1:] > end[:-1] + tolerance, True)]
        return float(stops[np.searchsorted(stops, time - tolerance)])


def find_spans(
    rows: ForcingRows, max_gap: Duration | None, clock: Clock, lasting: float = 0, uneven: bool = False
) -> Spans:
    """Work out the records. A row with no value counts as absent. A single one is taken to be `lasting`.

    The spacing of `uneven` rows may change, if the new one is kept up, and only an absent row makes a gap.
    """
    present = np.isfinite(rows.time)
    if rows.values is not None:
        present &= np.isfinite(rows.values).all(axis=tuple(range(1, rows.values.ndim)))
    order = np.flatnonzero(present)[np.argsort(rows.time[present], kind="stable")]
    times, distinct, record = np.unique(rows.time[order], return_index=True, return_inverse=True)
    if len(times) < (2 if rows.bounds is None and not lasting else 1):
        raise EnkfError(
            f"{rows.key}: {rows.path} has {'only one' if len(times) else 'no'} value, which does not tell how"
            " long a record lasts. Give two or more; a constant belongs in the model."
        )
    if rows.bounds is None:
        spacings = np.diff(np.unique(rows.time[np.isfinite(rows.time)]))
        usual = float(np.quantile(spacings, 0.5, method="lower")) if len(spacings) else lasting
        longest = _LONGEST_GAP_FACTOR * usual
        if max_gap:
            # Real months are up to 2% longer than the nominal one, and February is 8% shorter.
            longest = clock.nominal(max_gap) + (2 * 86400 if max_gap.in_months else 0)
        joined = np.diff(times) <= longest + clock.tolerance
        if uneven and len(times) > 1:
            steps = np.diff(times)
            kept_up = np.abs(np.diff(steps)) <= clock.tolerance
            joined |= np.append(kept_up, False) | np.append(False, kept_up)
            joined &= np.diff(np.searchsorted(np.unique(rows.time), times)) == 1
        if longest < usual - clock.tolerance:
            raise EnkfError(f"{rows.key}.max_gap is less than the usual time between records. Raise it.")
        begin, end = _spans(times, joined, usual, rows.stamped, clock)
        if uneven and len(times) > 1 and rows.stamped == "end":
            begin[0] = times[0] - min(times[1] - times[0], usual)
        # Instants cover the time between two of them.
        covered = (times[:-1][joined], times[1:][joined]) if rows.stamped == "instant" else (begin, end)
    else:
        begin, end = np.sort(rows.bounds[order[distinct]], axis=1).T
        covered = begin, end
    values = np.empty(0) if rows.values is None else rows.values[order[distinct]]
    version = np.empty(0, int) if rows.version is None else rows.version[order]
    records = ForcingRecords(begin, end, values, rows.number[order], record, version)
    return Spans(rows, records, covered if len(covered[0]) else (times, times), order, clock)
