"""What the lines above a text table say of its units and its time zone."""

import re
from collections.abc import Sequence

from enkf_tasks.readers.interface import normal_name, split_units
from enkf_tasks.readers.times import is_zone, zones_mentioned
from enkf_tasks.units import is_unit, units_among_words

_LONGEST_LINE = 300
_STATES_ZONE = re.compile(r"(?i)(?:time[ _]?zone|zeitzone|tz)\s*[:=,;\t][\s,;\"]*(.+)")
_STATES_UNITS = re.compile(r"(?i)(?:units?(?: of measure(?:ment)?)?|einheit|eenheid)\s*[:=,;\t][\s,;\"]*(.+)")


def time_zone(legend: Sequence[str]) -> str:
    """Return the zone in a line such as 'Time zone: UTC+1', or else the empty word."""
    stated = (match[1] for line in legend if (match := _STATES_ZONE.fullmatch(line.strip())))
    return next(filter(is_zone, stated), "")


def line_on_local_time(legend: Sequence[str]) -> str:
    """Return the first line that speaks of times in another zone than UTC, or else the empty word."""
    for line in (line[:_LONGEST_LINE] for line in legend):
        # The zone of a line such as 'retrieved at 16:54 EST' is that of the download.
        text = re.sub(r"\d:\d\d(:\d\d)? ?([AP]M )?[-+\w:]+", "", line)
        zones = zones_mentioned(text)
        if any(re.fullmatch(r"(?i)UTC?|GMT", zone) for zone in zones[:1]):
            continue
        about_zone = re.search(r"(?i)time[ _]?zone|zeitzone|(standard|daylight|summer|winter) time", text)
        if about_zone or (zones and re.search(r"(?i)\btime|\bdates?\b|\bhours?\b|zeit", text)):
            return " ".join(line.split())
    return ""


def units_of(header: str, legend: Sequence[str]) -> tuple[list[str], str]:
    """Return the units that a legend mentions for a column, and the line in which it does.

    That is a line that begins with the column's name, together with the indented ones that continue it, or
    else a line such as 'Unit: m³/s'.
    """
    name = normal_name(split_units(header)[0])
    lines = [" ".join(line[:_LONGEST_LINE].split()) for line in legend]
    indents = [len(line) - len(line.lstrip()) for line in legend]
    for at, line in enumerate(lines):
        if re.match(rf"{re.escape(name)}[_:=,;]", normal_name(line)):
            end = at + 1
            while end < min(len(lines), at + 3) and indents[end] > indents[at] + len(name):
                end += 1
            entry = " ".join(lines[at:end])
            if units := units_among_words(entry[len(name) :]):
                return units, entry
    for line in lines:
        if match := _STATES_UNITS.fullmatch(line):
            return [match[1]] if is_unit(match[1]) else units_among_words(match[1]), line
    return [], ""
