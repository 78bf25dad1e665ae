"""From days and times of day to times on the run's clock."""

import datetime as dt
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import cftime
import numpy as np

from enkf_tasks.clock import EVERYDAY_CALENDAR, Clock, Duration, parse_duration
from enkf_tasks.errors import EnkfError
from enkf_tasks.readers.table import TIME, Request

Day = tuple[int, int, int]
DAY = 86400


@dataclass(frozen=True)
class Times:
    """Times on the clock, the rows whose day its calendar lacks, and the options that had a bearing."""

    values: np.ndarray
    not_in_calendar: np.ndarray
    used: frozenset[str] = frozenset()


def exists(day: Day, calendar: str) -> bool:
    try:
        with warnings.catch_warnings(action="error"):
            cftime.datetime(*day, calendar=calendar)
    except (ValueError, OverflowError, Warning):
        return False
    return True


def time_shift(request: Request) -> Duration:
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


def numbers_on_clock(numbers: np.ndarray, request: Request) -> Times:
    """For a run without dates."""
    return Times(numbers + time_shift(request).amount, np.zeros(len(numbers), bool))


def on_clock(days: Sequence[Day | None], codes: np.ndarray, seconds: np.ndarray, request: Request) -> Times:
    """Row i is `seconds[i]` after the start of `days[codes[i]]`, by its name in the run's calendar."""
    clock, shift = request.clock, time_shift(request)
    calendar = str(clock.calendar)
    origin = cftime.num2date(0, clock.units, calendar)

    def start(day: Day | None) -> float:
        if day is None or not exists(day, calendar):
            return np.nan
        if shift.in_months:
            year, month = divmod(day[0] * 12 + day[1] - 1 + round(shift.amount), 12)
            if not exists((year, month + 1, 1), calendar):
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


def days_since(
    numbers: np.ndarray, units: str, calendar: str, what: str
) -> tuple[list[Day | None], np.ndarray, np.ndarray]:
    """What `on_clock` takes, from units such as 'days since 2000-01-01'. `what` is for messages."""
    known = np.isfinite(numbers)
    try:
        with warnings.catch_warnings(action="ignore"):
            origin, later = cftime.num2date([0, 1], units, calendar.lower())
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


def times_if_any(read: Callable[[Request], Times], request: Request) -> Times | None:
    """What `read` gives. Times that are optional serve only to tell rows apart, so any reading will do."""
    if TIME not in request.optional:
        return read(request)
    for clock in (request.clock, Clock("2000-01-01", Duration(DAY), 1, EVERYDAY_CALENDAR)):
        try:
            return read(replace(request, clock=clock))
        except EnkfError:
            continue
    return None
