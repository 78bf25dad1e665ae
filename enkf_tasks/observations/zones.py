"""Time zones, by name, abbreviation or offset."""

import datetime as dt
import re
from collections.abc import Mapping
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

_OFFSET = re.compile(r"(?i)(?:UTC|GMT|UT|Z)? ?(?:([-+]) ?(\d\d?)(?::?([0-5]\d))?)?")
# Hours ahead of UTC. Those with several meanings in wide use (CST, AST, BST, IST) are not here.
_ABBREVIATIONS = {"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "HST": -10}
_ABBREVIATIONS |= {"AKST": -9, "AKDT": -8, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2}
_ABBREVIATIONS |= {"EET": 2, "EEST": 3, "JST": 9, "KST": 9, "AWST": 8, "AEST": 10, "AEDT": 11}
_ABBREVIATIONS |= {"NZST": 12, "NZDT": 13}
USGS_ABBREVIATIONS = {"CST": -6.0, "AST": -4.0, "ADT": -3.0, "HDT": -9.0, "SST": -11.0, "GST": 10.0}


def parse_zone(text: str, abbreviations: Mapping[str, float] | None = None) -> dt.tzinfo:
    """An abbreviation is a fixed offset; a name such as Europe/Berlin has summer time. Raises ValueError."""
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


def abbreviations_of(zone: dt.tzinfo) -> dict[str, float]:
    """What a zone calls its winter and summer time."""
    dates = [dt.datetime(2020, month, 15, tzinfo=zone) for month in (1, 7)]
    return {str(date.tzname()): (date.utcoffset() or dt.timedelta()).total_seconds() / 3600 for date in dates}


def offsets(local: np.ndarray, zone: dt.tzinfo) -> tuple[np.ndarray, np.ndarray]:
    """The seconds by which each local datetime64 is ahead of UTC, and which times the clocks skipped.

    In the hour that comes twice the order of the rows decides, if they are one series. Else it is NaN.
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
