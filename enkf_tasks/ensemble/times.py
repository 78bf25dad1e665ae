"""The dates in a model's own files, as times on the run's clock."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import cftime
import numpy as np

from enkf_tasks.clock import EVERYDAY_CALENDAR, Clock

# CF's names for the calendars (section 4.4), and those that FMS and ESMF give two of them.
_CALENDARS = {
    **{name: name for name in ("standard", EVERYDAY_CALENDAR, "julian", "noleap", "all_leap", "360_day")},
    "gregorian": "standard",
    "365_day": "noleap",
    "366_day": "all_leap",
    "no_leap": "noleap",
    "thirty_day_months": "360_day",
}


def _on_clock(date: Any, clock: Clock) -> float:
    """Return the time that has the same date and time of day in the clock's calendar, or NaN if none has."""
    fields = (date.year, date.month, date.day, date.hour, date.minute, date.second, date.microsecond)
    try:
        return clock.from_date(cftime.datetime(*fields, calendar=clock.calendar))
    except ValueError:
        return np.nan


def readings_on_clock(values: np.ndarray, attributes: Mapping[str, Any], clock: Clock) -> list[np.ndarray]:
    """Return the times that numbers with CF units stand for, in each calendar that their file may mean.

    The calendar that the file names comes first. The run's follows, since some models name theirs wrongly:
    `gregorian` for the proleptic one, which is two days off for an origin in the year 1. A file that names
    none is in the run's calendar, or else in CF's default. Unusable units or values raise a ValueError.
    """
    named = _CALENDARS.get(str(attributes.get("calendar", "")).strip().lower())
    calendars = [named, str(clock.calendar)] if named else [str(clock.calendar)]
    if not named and clock.calendar == EVERYDAY_CALENDAR:
        calendars.append("standard")
    if not np.isfinite(values).all():
        raise ValueError("a time is missing")
    readings, units = [], str(attributes.get("units", ""))
    for calendar in dict.fromkeys(calendars):
        # An origin such as 30 February, or in the year 0, exists in only some calendars.
        with suppress(ValueError):
            readings.append(np.array([_on_clock(d, clock) for d in cftime.num2date(values, units, calendar)]))
    if not readings:
        raise ValueError(f"'{units}' are not the units of a date")
    return readings
