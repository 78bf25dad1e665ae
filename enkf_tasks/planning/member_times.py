"""The time that a member's files state, and whether the members agree on it."""

import datetime as dt
from collections import Counter
from collections.abc import Mapping
from functools import lru_cache

import cftime
import numpy as np

from enkf_tasks.ensemble.header import Header
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.metadata import Catalogue, describe, listed, names_time

# WRF and MPAS write their time as text, under these names.
_AS_TEXT = ("Times", "xtime")
_MOST_NAMED = 3


@lru_cache(maxsize=16)
def _in_words(value: float, units: str, calendar: str) -> str | None:
    """Return a time as a date, to the second, or as it is if its units give no date."""
    if not np.isfinite(value):
        return None
    try:
        date = cftime.num2date(value, units, calendar)
    except (ValueError, OverflowError, TypeError):
        return f"{value:.12g} {units}".strip()
    return str((date + dt.timedelta(seconds=0.5)).replace(microsecond=0))


def stated_time(header: Header, file: Catalogue, name: str) -> str | None:
    """Return the time of a state variable in words, or None if its file does not give it exactly one."""
    for text in (header.variables[each] for each in _AS_TEXT if each in header.variables):
        if text.dtype == "S1" and text.shape[:-1] in ((), (1,)):
            characters = np.ravel(text.values[...])
            words = characters[0] if characters.dtype.kind == "U" else characters.tobytes().decode("latin-1")
            return str(words).strip("\0 ").replace("_", " ") or None
    if (variable := file.entries.get(name)) is None:
        return None
    by_name = [other for other in file.entries if names_time(other, {})]
    for other in (*variable.dimensions, *listed(variable), *by_name):
        entry = file.entries.get(other)
        if entry is None or other == name or any(file.sizes[d] != 1 for d in entry.dimensions):
            continue
        # A forecast's reference time differs among the members of a lagged ensemble.
        attributes = describe(entry)
        if names_time(other, attributes) and attributes.get("standard_name", "time") == "time":
            if other in header.variables and not header.variables[other].is_numeric:
                return None
            calendar = str(entry.attributes.get("calendar", "standard")).lower()
            return _in_words(float(entry.read().ravel()[0]), attributes.get("units", ""), calendar)
    return None


def compare_times(times: Mapping[str, str], matters: bool) -> list[str]:
    """Return a note if members' files differ in their `times`, which are given by path.

    A few files that differ from all the others are left over from another cycle. They are refused if the time
    `matters`, as it does to a single analysis and to a program that reads it. Where most differ, the members
    were drawn from a history, which is a usual way to start a run.
    """
    counts = Counter(times.values())
    if len(counts) < 2:
        return []
    usual, count = counts.most_common(1)[0]
    others = [f"{path} is for {time}" for path, time in times.items() if time != usual]
    named = ", ".join(others[:_MOST_NAMED])
    if len(others) > _MOST_NAMED:
        named += f", and {len(others) - _MOST_NAMED} more differ"
    if count > len(others):
        problem = f"ensemble.members: {count} files are for {usual}, but {named}."
        if matters:
            raise EnkfError(f"{problem} Replace such files or leave them out, or else correct their time.")
        return [f"{problem} All are taken as the state at cycles.start."]
    if not matters:
        return []
    first = next(path for path, time in times.items() if time == usual)
    return [f"ensemble.members are used as if for one time, though {first} is for {usual}, {named}."]
