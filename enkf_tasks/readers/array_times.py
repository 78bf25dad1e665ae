"""Times in an array: their units and zone, their precision, and an offset for each pixel."""

import re
from dataclasses import replace
from pathlib import Path

import cftime
import numpy as np

from enkf_tasks.errors import EnkfError
from enkf_tasks.readers.cells import Cells
from enkf_tasks.readers.contents import Array, Contents, RowIndex
from enkf_tasks.readers.dates import parse_times
from enkf_tasks.readers.interface import ReadRequest
from enkf_tasks.readers.times import (
    DAY,
    Times,
    days_since,
    is_zone,
    local_times_on_clock,
    numbers_on_clock,
    on_clock,
)
from enkf_tasks.units import convert, convertible

# The forms in which UDUNITS takes the origin of times (CF conventions, section 4.4).
_UNITS = re.compile(
    r"\s*(?P<unit>\S+)\s+since\s+"
    r"(?:(?P<year>[-+]?\d+)-(?P<month>\d\d?)(?:-(?P<day>\d\d?))?|(?P<packed>\d{8}|\d{1,4})(?![\d/.-]))"
    r"(?:(?:\s*T\s*|\s+|_)(?P<hour>\d\d?)(?::?(?P<minute>\d\d?)(?::?(?P<second>\d\d?(?:\.\d*)?))?)?)?"
    r"(?P<zone>.*)"
)
_OFFSET = re.compile(r"(?i)(?:UTC|GMT|UT|Z)? ?(?:([-+]?) ?(\d\d?)(?::?([0-5]\d))?)? ?(?:UTC|GMT|Z)?")
# The intervals, in seconds, at which measurements are usually taken.
_ROUND_STEPS = (1, 10, 60, 300, 600, 900, 1800, 3600, 3 * 3600, 6 * 3600, DAY)


def _units_and_zone(array: Array) -> tuple[str, str]:
    """Return an array's units in the one form that cftime reads in full, and the zone that the file states.

    cftime passes over any part of an origin that it does not know, such as a bare hour. A zone that is an
    offset comes back as 'UTC' or 'UTC+05:30', and is part of the units. Any other is left to the caller.
    """
    if not (match := _UNITS.fullmatch(array.units)):
        return array.units, ""
    year, month, day = match["year"], match["month"], match["day"]
    if packed := match["packed"]:
        year, month, day = packed[:4], packed[4:6], packed[6:]
    hour, minute, second = (match[part] or "0" for part in ("hour", "minute", "second"))
    units = (
        f"{match['unit']} since {year}-{month or 1}-{day or 1} {hour:0>2}:{minute:0>2}:{second.rstrip('.')}"
    )
    zone = match["zone"].strip("(),; ") or array.time_zone
    if not zone or not (offset := _OFFSET.fullmatch(zone)):
        return units, zone
    hours, minutes = int(offset[2] or 0), int(offset[3] or 0)
    if not hours and not minutes:
        return units, "UTC"
    ahead = f"{offset[1] or '+'}{hours:02}:{minutes:02}"
    return f"{units} {ahead}", f"UTC{ahead}"


def _is_offset(zone: str) -> bool:
    return bool(re.fullmatch(r"UTC([-+]\d\d:\d\d)?", zone))


def unknown_zone(array: Array, request: ReadRequest) -> str:
    """Return what the file has in the place of a time zone, if it is none and the config gives none."""
    zone = _units_and_zone(array)[1]
    return "" if is_zone(zone) or request.config.time_zone else zone


def zone_of(array: Array, request: ReadRequest) -> tuple[str, list[str]]:
    """Return the zone in which an array's times are read, and a note if the file names an unknown one."""
    if " since " not in array.units:
        return "", []
    if unknown := unknown_zone(array, request):
        return "UTC", [
            f"{request.key}: the times in '{array.name}' are taken to be in UTC, since '{unknown}' is not a"
            f" known time zone. Set {request.key}.time_zone to their zone."
        ]
    zone = _units_and_zone(array)[1]
    return (zone if _is_offset(zone) else request.config.time_zone or zone or "UTC"), []


def _rounded(seconds: np.ndarray, resolution: np.ndarray) -> np.ndarray:
    """Return the round times of day that float32 could not hold, where most of the times show such a step.

    Days since 1950 have a `resolution` of 169 s, so that 02:00 is stored as 02:00:56. No time is moved by
    more than half of its resolution.
    """
    known = np.isfinite(resolution)
    best, most = seconds, 0.75 * known.sum()
    for step in (step for step in _ROUND_STEPS if step > 2 * resolution[known].max(initial=0)):
        nearest = np.round(seconds / step) * step
        fits = np.abs(nearest - seconds) <= resolution / 2
        if fits.sum() > most:
            best, most = np.where(fits, nearest, seconds), fits.sum()
    return best


def time_offsets(
    contents: Contents, time: Array, value: Array, rows: RowIndex, request: ReadRequest
) -> tuple[np.ndarray | None, list[str]]:
    """Return the seconds that each row lies after its reference `time`, if the file gives them, and notes."""
    arrays = (contents.arrays[name] for name in contents.time_offsets)
    # Times that vary as much as an offset does may already include it, but GHRSST's never include sst_dtime.
    offsets = [
        offset
        for offset in arrays
        if rows.covers(offset)
        and offset not in (time, value)
        and (set(offset.dimensions) - set(time.dimensions) or offset.name.endswith("_dtime"))
    ]
    if not offsets:
        return None, []
    first = offsets[0]
    if offsets[1:] or " since " not in time.units or not convertible(first.units, "s"):
        return None, [
            f"{request.key}: every row has the time in '{time.name}', and '{first.name}' is not added to it,"
            " since it is not the file's one offset in units of time. To add it, read the file with"
            f" {request.key}.reader."
        ]
    seconds = convert(rows.of(first), first.units, "s")
    # A product that does not fill in its offsets has only the reference time.
    return (seconds if np.isfinite(seconds).any() else None), []


def array_times(
    values: np.ndarray, array: Array, path: Path, request: ReadRequest, offsets: np.ndarray | None = None
) -> Times:
    """Put the flat `values` of an array of times, plus any `offsets` in seconds, on the run's clock."""
    dated = values.dtype == object or " since " in array.units
    if dated != bool(request.clock.calendar):
        raise EnkfError(
            f"{path}: '{array.name}' has units '{array.units}', but cycles.start is a "
            f"{'date' if request.clock.calendar else 'number'}. Use dates (units such as 'days since"
            " 2000-01-01') in both, or plain numbers in both."
        )
    if values.dtype == object:
        cells = Cells.of(path, array.name, values, np.arange(len(values)))
        return parse_times(cells, None, None, [array.time_zone] if array.time_zone else [], request)
    if not dated:
        return numbers_on_clock(values, request)
    units, zone = _units_and_zone(array)
    days, codes, seconds = days_since(values, units, array.calendar, f"{path}: the times in '{array.name}'")
    if array.coarse:
        origin, later = cftime.num2date([0, 1], units, array.calendar.lower())
        with np.errstate(invalid="ignore"):
            spacing = np.spacing(np.abs(values).astype("f4")).astype(float)
        seconds = _rounded(seconds, spacing * (later - origin).total_seconds())
    if offsets is not None:
        seconds = seconds + offsets
    if _is_offset(zone) or not (zone or request.config.time_zone):
        return on_clock(days, codes, seconds, request)
    unnamed = Cells(path, array.name, [""], np.zeros(len(values), int), np.arange(len(values)), "index")
    times = local_times_on_clock(days, codes, seconds, unnamed, [zone], request)
    return replace(times, used=frozenset(["time_zone"]))
