"""Putting days and times of day on the run's clock: calendars, time zones and `time_shift`."""

import datetime as dt
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from zoneinfo import ZoneInfo

import cftime
import numpy as np
import pandas as pd

from enkf_tasks.clock import EVERYDAY_CALENDAR, Clock, Duration, parse_duration
from enkf_tasks.errors import EnkfError
from enkf_tasks.readers.cells import Cells
from enkf_tasks.readers.interface import TIME, ReadRequest

Day = tuple[int, int, int]
DAY = 86400
_OFFSET = re.compile(r"(?i)(?:UTC|GMT|UT|Z)? ?(?:([-+]) ?(\d\d?)(?::?([0-5]\d))?)?")
# Hours ahead of UTC. Abbreviations with several meanings in wide use (CST, AST, BST, IST) are left out.
_ABBREVIATIONS = {"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "HST": -10}
_ABBREVIATIONS |= {"AKST": -9, "AKDT": -8, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2}
_ABBREVIATIONS |= {"EET": 2, "EEST": 3, "JST": 9, "KST": 9, "AWST": 8, "AEST": 10, "AEDT": 11}
_ABBREVIATIONS |= {"NZST": 12, "NZDT": 13}
_LOCAL = r"local|lokal|ortszeit|lst|ldt|lt|cst|ast|bst|ist"
UTC_ASSUMED = "UTC assumed"
# The units of a time, with the time of day and the zone of their origin as UDUNITS reads them.
_ORIGIN = re.compile(
    r"(?i)(.* since +-?\d+-\d\d?-\d\d?)[T ] *(\d\d?)(?::(\d\d?)(?::(\d\d?(?:\.\d*)?))?)?"
    r" *([-+] ?\d[\d:]*|[A-Z].*)?"
)
_USGS_ABBREVIATIONS = {"CST": -6.0, "AST": -4.0, "ADT": -3.0, "HDT": -9.0, "SST": -11.0, "GST": 10.0}


@dataclass(frozen=True)
class Times:
    """Times on the clock, with the rows whose day its calendar lacks and the options that had an effect.

    `zone` says in a few words which time zone they were read in.
    """

    values: np.ndarray
    not_in_calendar: np.ndarray
    used: frozenset[str] = frozenset()
    zone: str = ""


def day_exists(day: Day, calendar: str) -> bool:
    try:
        with warnings.catch_warnings(action="error"):
            cftime.datetime(*day, calendar=calendar)
    except (ValueError, OverflowError, Warning):
        return False
    return True


def time_shift(request: ReadRequest) -> Duration:
    """Parse the config's `time_shift`, which may be negative."""
    value, key = request.config.time_shift, f"{request.key}.time_shift"
    if not value:
        return Duration(0.0)
    if isinstance(value, str) != bool(request.clock.calendar):
        form = "a duration such as '1 day'" if request.clock.calendar else "a number, as cycles.start is"
        raise EnkfError(f"{key}: '{value}' must be {form}.")
    if not isinstance(value, str):
        return Duration(value)
    try:
        size = parse_duration(value.strip().removeprefix("-").removeprefix("+"))
    except ValueError:
        raise EnkfError(f"{key}: '{value}' is not a duration such as '1 day' or '-12 hours'.") from None
    if size.in_months and (size.amount % 1 or size.amount > 120_000):
        raise EnkfError(f"{key}: '{value}' is not a whole number of months. Give it in days.")
    return Duration(-size.amount if value.strip().startswith("-") else size.amount, size.in_months)


def numbers_on_clock(numbers: np.ndarray, request: ReadRequest) -> Times:
    """Return the times of a run without dates, which are the file's numbers plus `time_shift`."""
    return Times(numbers + time_shift(request).amount, np.zeros(len(numbers), bool))


def on_clock(
    days: Sequence[Day | None], codes: np.ndarray, seconds: np.ndarray, request: ReadRequest
) -> Times:
    """Return the times of rows, where row i lies `seconds[i]` after the start of `days[codes[i]]`.

    A day keeps its year, month and day in the run's calendar, whatever the file's calendar is.
    """
    clock, shift = request.clock, time_shift(request)
    calendar = str(clock.calendar)
    origin = cftime.num2date(0, clock.units, calendar)

    def start(day: Day | None) -> float:
        if day is None or not day_exists(day, calendar):
            return np.nan
        if shift.in_months:
            year, month = divmod(day[0] * 12 + day[1] - 1 + round(shift.amount), 12)
            if not day_exists((year, month + 1, 1), calendar):
                return np.nan
            day = (
                year,
                month + 1,
                min(day[2], cftime.datetime(year, month + 1, 1, calendar=calendar).daysinmonth),
            )
        return (cftime.datetime(*day, calendar=calendar) - origin).total_seconds()

    starts = np.array([start(day) for day in days], float)
    lacking = np.isnan(starts) & np.array([day is not None for day in days], bool)
    times = starts[codes] + seconds + (0 if shift.in_months else shift.amount)
    return Times(times, lacking[codes])


def split_origin_zone(units: str) -> tuple[str, dt.tzinfo | None]:
    """Split units such as 'hours since 2020-01-02 6 -6:00' into a form that cftime reads whole, and the zone.

    cftime would drop a bare hour, a zone's name, or an offset of one digit, without a word.
    """
    if not (match := _ORIGIN.fullmatch(units.strip())):
        return units, None
    day, hour, minute, second, zone = match.groups()
    return f"{day} {hour}:{minute or 0}:{second or 0}", _parse_zone(zone) if zone else None


def days_since(
    numbers: np.ndarray, units: str, calendar: str, what: str
) -> tuple[list[Day | None], np.ndarray, np.ndarray]:
    """Split numbers in units such as 'days since 2000-01-01' into the days, codes and seconds of `on_clock`.

    `what` names the numbers in messages.
    """
    known = np.isfinite(numbers)
    try:
        with warnings.catch_warnings(action="ignore"):
            plain, zone = split_origin_zone(units)
            origin, later = cftime.num2date([0, 1], plain, calendar.lower())
            if zone:
                ahead = zone.utcoffset(
                    dt.datetime(*origin.timetuple()[:6]) if isinstance(zone, ZoneInfo) else None
                )
                origin, later = origin - ahead, later - ahead
            midnight = origin.replace(hour=0, minute=0, second=0, microsecond=0)
            seconds = np.where(known, numbers, 0) * (later - origin).total_seconds()
            whole, rest = np.divmod(np.round(seconds + (origin - midnight).total_seconds(), 3), DAY)
            distinct, codes = np.unique(whole, return_inverse=True)
            if np.abs(distinct).max(initial=0) > 4e6:
                raise ValueError(f"{numbers[known][np.abs(numbers[known]).argmax()]:g} is too far off")
            dates = [midnight + dt.timedelta(days=count) for count in distinct.tolist()]
            if abs(origin.year) > 99_999:
                raise ValueError("no such year")
    except (ValueError, OverflowError, TypeError, KeyError) as error:
        raise EnkfError(
            f"{what} cannot be read as '{units}' ({error}). Check the units and values."
        ) from None
    days: list[Day | None] = [(date.year, date.month, date.day) for date in dates]
    return [*days, None], np.where(known, codes, len(days)), rest


def read_times_if_any(read: Callable[[ReadRequest], Times], request: ReadRequest) -> Times | None:
    """Return what `read` gives, or None if times are optional and cannot be read.

    Optional times serve only to tell rows apart, so they may be read as numbers or as dates.
    """
    if TIME not in request.optional:
        return read(request)
    for clock in (request.clock, Clock("2000-01-01", Duration(DAY), 1, EVERYDAY_CALENDAR)):
        try:
            return read(replace(request, clock=clock))
        except EnkfError:
            continue
    return None


def _parse_zone(text: str, abbreviations: Mapping[str, float] | None = None) -> dt.tzinfo:
    """Parse a time zone, or raise a ValueError.

    An abbreviation is a fixed offset, whereas a name such as Europe/Berlin follows summer time.
    """
    text = text.strip("() ")
    if text and (match := _OFFSET.fullmatch(text)):
        offset = dt.timedelta(hours=int(match[2] or 0), minutes=int(match[3] or 0))
        return dt.timezone(-offset if match[1] == "-" else offset)
    if (hours := {**_ABBREVIATIONS, **(abbreviations or {})}.get(text.upper())) is not None:
        return dt.timezone(dt.timedelta(hours=hours))
    if re.fullmatch(r"[A-Za-z]+(/[\w+-]+){1,2}", text):
        try:
            return ZoneInfo(text)
        except (KeyError, OSError):
            pass
    raise ValueError(f"'{text}' is not a time zone")


def _abbreviations_of(zone: dt.tzinfo) -> dict[str, float]:
    """Return a zone's names for its winter and summer time, with their hours ahead of UTC."""
    dates = [dt.datetime(2020, month, 15, tzinfo=zone) for month in (1, 7)]
    return {str(date.tzname()): (date.utcoffset() or dt.timedelta()).total_seconds() / 3600 for date in dates}


def _offsets(local: np.ndarray, zone: dt.tzinfo) -> tuple[np.ndarray, np.ndarray]:
    """Return the seconds by which each local datetime64 is ahead of UTC, and which times the clocks skipped.

    In the hour that comes twice, the order of the rows decides if they are one series. Otherwise the offset
    is NaN.
    """
    if (fixed := zone.utcoffset(None)) is not None:
        return np.full(len(local), fixed.total_seconds()), np.zeros(len(local), bool)
    times = pd.DatetimeIndex(local)

    def ahead(summer: bool) -> np.ndarray:
        aware = times.tz_localize(zone, ambiguous=np.full(len(times), summer), nonexistent="NaT")
        return (times - aware.tz_convert(None)).total_seconds().to_numpy()

    one, other = ahead(True), ahead(False)
    early, late = np.maximum(one, other), np.minimum(one, other)
    twice = early > late
    seconds = local.astype("datetime64[ms]").astype(float) / 1000
    for step, before, after in ((1, early, late), (-1, late, early)):
        turned = twice & np.roll(twice, 1) & (step * np.diff(seconds, prepend=np.nan) <= 0)
        # Each night's rows take the second offset from where the clock goes back.
        night = np.cumsum(twice & ~np.roll(twice, 1))
        past = pd.Series(turned).groupby(night).cummax().to_numpy()
        seen = pd.Series(turned).groupby(night).transform("any").to_numpy()
        chosen = np.where(past, after, before)
        if (step * np.diff(seconds - chosen) > 0).all():
            return np.where(twice & ~seen, np.nan, chosen), np.isnan(one)
    return np.where(twice, np.nan, one), np.isnan(one)


def _configured_zone(request: ReadRequest) -> dt.tzinfo | None:
    try:
        return _parse_zone(text) if (text := request.config.time_zone) else None
    except ValueError as error:
        raise EnkfError(
            f"{request.key}.time_zone: {error}. Give a name such as Europe/Berlin or an offset such as UTC-5."
        ) from None


def is_zone(text: str) -> bool:
    try:
        _parse_zone(text)
    except ValueError:
        return False
    return True


def zones_mentioned(text: str) -> list[str]:
    """Return the words of a text that name a time zone or say that times are local, with offsets first."""
    offsets = re.findall(r"(?i)(?:UTC|GMT) ?[-+] ?\d[\d:]*", text)
    regions = re.findall(r"[A-Z][a-z]+(?:/[A-Z][\w-]+){1,2}", text)
    # WEST, EST and IST are zones only in capitals.
    words = re.findall(r"[^\W\d_]{2,}", text)
    words = [word for word in words if word.isupper() or re.fullmatch(r"(?i)utc|gmt|lo[ck]al|ortszeit", word)]
    local = [word for word in words if re.fullmatch(_LOCAL, word.lower())]
    return [*filter(is_zone, (*offsets, *regions, *words)), *local]


def _zone_in_heading(heading: Sequence[str], cells: Cells, request: ReadRequest) -> dt.tzinfo | None:
    """Return the zone in the names and units of the time's columns, which `heading` holds, or None."""
    offsets = re.findall(r"(?:UTC|GMT) ?[-+][\d:]+", " ".join(heading))
    endings = [each.split("_")[-1] for each in heading]
    for word in (*offsets, *heading, *endings, *zones_mentioned(" ".join(heading))):
        try:
            return _parse_zone(word)
        except ValueError:
            if re.fullmatch(_LOCAL, word.lower()):
                raise EnkfError(
                    f"{cells.path}: the times are local ({word}). Set"
                    f" {request.key}.time_zone, for example to Europe/Berlin or UTC-5."
                ) from None
    return None


def _row_offsets(
    named: Cells,
    default: dt.tzinfo,
    days: list[Day | None],
    codes: np.ndarray,
    seconds: np.ndarray,
    request: ReadRequest,
) -> np.ndarray:
    """Return the seconds by which each row is ahead of UTC. `named` holds the zones that the rows state."""
    known = (
        _USGS_ABBREVIATIONS if named.header.endswith(("tz_cd", "time_datum_cd")) else {}
    ) | _abbreviations_of(default)
    complaint = (
        "is not a time zone, or could be several. Write it as an offset such as +02:00, or set"
        f" {request.key}.time_zone to the region that uses it, such as America/Chicago."
    )
    found = named.parsed(lambda word: _parse_zone(word, known), default, complaint)
    months, within = (
        np.array([(12 * (d[0] - 1970) + d[1] - 1, d[2] - 1) if d else (0, 0) for d in days], int)
        .reshape(-1, 2)
        .T
    )
    starts = months.astype("datetime64[M]").astype("datetime64[D]") + within
    timed = np.isfinite(seconds) & np.array([day is not None for day in days], bool)[codes]
    ahead = np.zeros(len(codes))
    for zone in dict.fromkeys(found):
        rows = np.flatnonzero(timed & np.array([each == zone for each in found])[named.codes])
        local = starts[codes[rows]] + np.round(seconds[rows] * 1000).astype("timedelta64[ms]")
        try:
            ahead[rows], skipped = _offsets(local, zone)
        except (ValueError, OverflowError, NotImplementedError):
            raise EnkfError(
                f"{named.path}: some dates lie beyond the rules of {zone}. Give an offset."
            ) from None
        if skipped.any():
            raise EnkfError(
                f"{named.path}, {named.row_word} {named.lines[rows[skipped][0]]}: the clocks in {zone}"
                f" skipped {local[skipped][0].astype('datetime64[m]')}. If the file keeps one time all year,"
                f" set {request.key}.time_zone to its offset, such as UTC+1."
            )
    return ahead


def local_times_on_clock(
    days: list[Day | None],
    codes: np.ndarray,
    seconds: np.ndarray,
    named: Cells,
    heading: Sequence[str],
    request: ReadRequest,
) -> Times:
    """Do as `on_clock` does, for local times.

    A row's zone is the one `named` for it, else the config's, else the one in `heading`, else UTC.
    """
    # `time_zone` has no effect if every row states its own offset.
    zoned = all(re.search(r"\d|^(Z|UTC|GMT)$", word) for word in named.words)
    default = _configured_zone(request)
    if not default and not zoned:
        default = _zone_in_heading(heading, named, request)
    ahead = _row_offsets(named, default or dt.UTC, days, codes, seconds, request)
    times = on_clock(days, codes, seconds - ahead, request)
    zones = ["UTC" if word == "Z" else word for word in named.words if word][:3]
    if not all(named.words):
        zones.append(str(default or UTC_ASSUMED))
    used = frozenset(["time_format"] if zoned else ["time_format", "time_zone"])
    return replace(times, used=used, zone=" or ".join(dict.fromkeys(zones)))
