"""Cycles and model steps on a calendar, or on a plain number line.

Inside the package a time is a float: seconds since the start when the cycles have dates, and the user's
own number when they do not.
"""

import datetime as dt
import math
import re
from dataclasses import dataclass
from typing import Any

import cftime
import numpy as np

from enkf_tasks.errors import EnkfError

EVERYDAY_CALENDAR = "proleptic_gregorian"
MAX_CYCLES = 999_999
MAX_STEPS = 1_000_000
_YEAR_DAYS = {"360_day": 360.0, "noleap": 365.0, "all_leap": 366.0, "julian": 365.25}
_SECONDS = {"s": 1, "sec": 1, "second": 1, "min": 60, "minute": 60, "h": 3600, "hr": 3600, "hour": 3600}
_SECONDS |= {"d": 86400, "day": 86400, "week": 604800}
_MONTHS = {"month": 1, "year": 12, "yr": 12}
_ISO_DATE = re.compile(
    r"(\d{4})[-/.](\d\d?)(?:[-/.](\d\d?))?"
    r"(?:[T ]\s*(\d\d?)(?::(\d\d)(?::(\d\d(?:\.\d*)?))?)?)?\s*(?:Z|UTC|GMT)?(?:([+-])(\d\d):?(\d\d)?)?"
)


@dataclass(frozen=True)
class Duration:
    """A span of calendar months, or of the clock's own unit (seconds, when it has dates)."""

    amount: float
    in_months: bool = False


def parse_duration(text: str) -> Duration:
    """Parse a duration such as '6 hours' or '1 month', or raise a ValueError."""
    match = re.fullmatch(r"\s*(\d*\.?\d+(?:e[-+]?\d+)?)\s*([a-z]+?)s?\s*", text.lower())
    if match and float(match[1]) > 0:
        if match[2] in _SECONDS:
            return Duration(float(match[1]) * _SECONDS[match[2]])
        if match[2] in _MONTHS:
            return Duration(float(match[1]) * _MONTHS[match[2]], in_months=True)
    raise ValueError(f"'{text}' is not a positive duration such as '30 minutes', '6 hours' or '1 month'")


def parse_date(text: str, calendar: str) -> Any:
    """Parse a date that has its year first into a cftime date in UTC, or raise a ValueError."""
    match = _ISO_DATE.fullmatch(text.strip())
    if not match:
        raise ValueError(f"'{text}' is not a date such as 2017-01-31 or 2017-01-31T06:00")
    year, month, day, hour, minute, second, sign, zone_hours, zone_minutes = match.groups()
    try:
        date = cftime.datetime(
            int(year), int(month), int(day or 1), int(hour or 0), int(minute or 0), calendar=calendar
        )
    except ValueError:
        raise ValueError(f"'{text}' does not exist in the {calendar} calendar") from None
    zone = (3600 * int(zone_hours or 0) + 60 * int(zone_minutes or 0)) * (-1 if sign == "-" else 1)
    return date + dt.timedelta(seconds=float(second or 0) - zone)


@dataclass(frozen=True)
class Clock:
    """Cycle k ends at `start + k * every`, for k = 1..cycles; "cycle 0" is the start."""

    start: float | str
    every: Duration
    cycles: int
    calendar: str | None = None

    @property
    def tolerance(self) -> float:
        """Times closer than this are the same time: 3 * 0.1 is not 0.3 in floating point."""
        if self.calendar:
            return 1e-3
        return 1e-9 * self.every.amount + 4 * math.ulp(abs(self.end(0)) + abs(self.end(self.cycles)))

    @property
    def units(self) -> str:
        """The CF units of times on a clock with dates."""
        return f"seconds since {self._origin().isoformat(' ')}"

    def _origin(self) -> Any:
        return parse_date(str(self.start), str(self.calendar))

    def after(self, amount: float, in_months: bool) -> float:
        """Return the time that lies `amount` after the start.

        Months keep the start's day of the month, or take their last day if they are too short for it.
        """
        if not self.calendar:
            return float(self.start) + amount
        if not in_months:
            return amount
        origin = self._origin()
        year, month = divmod(origin.year * 12 + origin.month - 1 + round(amount), 12)
        first = origin.replace(year=year, month=month + 1, day=1)
        return self.from_date(first.replace(day=min(origin.day, first.daysinmonth)))

    def end(self, cycle: int) -> float:
        return self.after(cycle * self.every.amount, self.every.in_months)

    def ends(self) -> np.ndarray:
        """Return the start, followed by the end of every cycle."""
        return np.array([self.end(cycle) for cycle in range(self.cycles + 1)])

    def cycles_until(self, time: float) -> int:
        """Count the cycles that have ended by `time`."""
        count = math.floor((time - self.end(0)) / self.nominal(self.every)) + 2
        while count > 0 and (count > MAX_CYCLES + 2 or self.end(count) > time + self.tolerance):
            count = min(count - 1, MAX_CYCLES + 2)
        return max(count, 0)

    def nominal(self, duration: Duration) -> float:
        """Return a duration as a number, with every month a twelfth of the calendar's mean year."""
        month = _YEAR_DAYS.get(str(self.calendar), 365.2425) * 86400 / 12
        return duration.amount * (month if duration.in_months else 1.0)

    def steps(self, cycle: int, step: Duration | None) -> np.ndarray:
        """Return the times that bound the model's steps within a cycle, both ends included."""
        first, last = self.end(cycle - 1), self.end(cycle)
        if step is None:
            return np.array([first, last])
        count = (self.every.amount if step.in_months else last - first) / step.amount
        if count > MAX_STEPS + 0.5:
            raise EnkfError(
                f"model.step cuts a cycle into {count:.3g} calls of the model, and the limit is"
                f" {MAX_STEPS:,}. Lengthen it: one call may cover many of the model's own time steps."
            )
        if step.in_months > self.every.in_months or round(count) < 1 or abs(count - round(count)) > 1e-6:
            raise EnkfError(
                f"model.step does not fit a whole number of times into the cycle that ends at "
                f"{self.label(last)}. Change model.step or cycles.every."
            )
        if not step.in_months:
            return np.linspace(first, last, round(count) + 1)
        before = (cycle - 1) * self.every.amount
        return np.array([self.after(before + i * step.amount, True) for i in range(round(count) + 1)])

    def from_date(self, date: Any) -> float:
        return (date - self._origin()).total_seconds()

    def parse(self, value: float | str) -> float:
        """Parse a time as the user writes it, or raise a ValueError."""
        if self.calendar:
            return self.from_date(parse_date(str(value), self.calendar))
        try:
            return float(value)
        except ValueError:
            raise ValueError(f"'{value}' is not a number, as cycles.start is") from None

    def moment(self, time: float) -> Any:
        """Return a time as a model sees it: a number, a datetime, or a cftime date on other calendars."""
        if not self.calendar:
            return float(time)
        date = self._origin() + dt.timedelta(seconds=float(time))
        if self.calendar == EVERYDAY_CALENDAR and 1 <= date.year <= 9999:
            return dt.datetime.fromisoformat(date.isoformat())
        return date

    def moments(self, times: np.ndarray) -> np.ndarray:
        """Return times in the types that pandas and xarray use. NaN becomes NaT or None."""
        if not self.calendar:
            return np.asarray(times, dtype=float)
        if self.calendar == EVERYDAY_CALENDAR:
            offsets = np.round(np.asarray(times) * 1e6).astype("timedelta64[us]")
            return np.datetime64(self._origin().isoformat(), "us") + offsets
        dates = np.full(len(times), None, dtype=object)
        known = np.isfinite(times)
        if known.any():
            dates[known] = cftime.num2date(np.asarray(times)[known], self.units, str(self.calendar))
        return dates

    def label(self, time: float) -> str:
        """Write a time for the user to read."""
        if not self.calendar:
            return f"{time:.12g}"
        return self.moment(time).isoformat().removesuffix("T00:00:00")
