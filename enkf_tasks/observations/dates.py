"""Dates in tables, turned into times on the run's clock."""

import datetime as dt
import re
import warnings
from pathlib import Path
from typing import Any

import cftime
import dateutil.parser
import numpy as np
import pandas as pd

from enkf_tasks.clock import EVERYDAY_CALENDAR, Clock, parse_date
from enkf_tasks.errors import EnkfError
from enkf_tasks.observations.table import Request

_DAY_AND_MONTH = re.compile(r"(\d\d?)[-/. ](\d\d?)[-/. ]\d{2,4}\b")


def on_clock(date: Any, clock: Clock) -> float:
    """The same year, month, day and time of day on the clock's calendar; NaN if it has no such day."""
    try:
        parts = (date.year, date.month, date.day, date.hour, date.minute, date.second, date.microsecond)
        return clock.from_date(cftime.datetime(*parts, calendar=clock.calendar))
    except ValueError:
        return np.nan


def _day_first(cells: pd.Series, request: Request, path: Path) -> bool:
    """Whether 01/02/2017 is in February, if the other dates in the column tell."""
    pairs = {
        line: (int(m[1]), int(m[2])) for line, text in cells.items() if (m := _DAY_AND_MONTH.match(text))
    }
    day_first, month_first = (any(pair[i] > 12 for pair in pairs.values()) for i in (0, 1))
    unclear = [line for line, (a, b) in pairs.items() if a != b]
    if unclear and day_first == month_first:
        raise EnkfError(
            f"{path}, line {unclear[0]}: '{cells[unclear[0]]}' could have the day or the month first. "
            f"Set {request.key}.time_format, for example to '%d/%m/%Y' or '%m/%d/%Y %H:%M'."
        )
    return day_first


def _parse(text: str, day_first: bool, request: Request) -> float:
    clock = request.clock
    if request.time_format:
        date = dt.datetime.strptime(text, request.time_format)
    elif re.match(r"\d{4}[-/.]\d", text) and not re.search(r"(?i)[ap]m", text):
        return clock.from_date(parse_date(text, str(clock.calendar)))
    elif re.fullmatch(r"\d{1,7}|\d*\.\d*|.*\b\d\d?[-/.]\d\d?[-/.]\d\d\b.*", text):
        raise ValueError("a bare number or a year of two digits")
    else:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            # Two defaults show whether the text itself gave the year and the month.
            date, other = (
                dateutil.parser.parse(text, dayfirst=day_first and not text[:4].isdigit(), default=default)
                for default in (dt.datetime(2000, 1, 1), dt.datetime(2004, 3, 1))
            )
        if date != other:
            raise ValueError("no year or month")
    if np.isnan(time := on_clock(date, clock)):
        raise ValueError("not on the calendar")
    return time - (date.utcoffset() or dt.timedelta()).total_seconds()


def parse_times(cells: pd.Series, request: Request, path: Path) -> np.ndarray:
    """`cells` is indexed by line. A time with no zone is in UTC; an empty one gives NaN."""
    clock = request.clock
    times = pd.Series(np.nan, cells.index)
    if clock.calendar == EVERYDAY_CALENDAR and not request.time_format:
        iso = cells[cells.str.match(r"\d{4}-\d\d-\d\d")]
        dates = pd.to_datetime(iso, format="ISO8601", utc=True, errors="coerce")
        times[iso.index] = (dates - pd.Timestamp(clock.moment(0), tz="UTC")).dt.total_seconds()
    rest = cells[times.isna() & (cells != "")]
    distinct = rest.drop_duplicates()
    day_first = not request.time_format and _day_first(distinct, request, path)
    parsed = {}
    for line, text in distinct.items():
        try:
            parsed[text] = _parse(text, day_first, request)
        except (ValueError, OverflowError, Warning):
            raise EnkfError(
                f"{path}, line {line}: '{text}' is not a date on the run's calendar ({clock.calendar}). Write"
                f" it as 2017-01-31T06:00, or set {request.key}.time_format to its form, such as '%d.%m.%y'."
            ) from None
    times[rest.index] = rest.map(parsed).astype(float)
    return times.to_numpy()
