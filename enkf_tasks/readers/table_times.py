"""The times of a table's rows: which columns hold them, reading those, and notes on what stays open."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from enkf_tasks.errors import EnkfError
from enkf_tasks.readers import dates, legend
from enkf_tasks.readers.cells import Cells
from enkf_tasks.readers.dates import TimeColumns, parse_times
from enkf_tasks.readers.interface import (
    TIME,
    ReadRequest,
    find_header,
    split_units,
)
from enkf_tasks.readers.text_layout import (
    TextLayout,
)
from enkf_tasks.readers.times import (
    UTC_ASSUMED,
    Times,
    days_since,
    local_times_on_clock,
    numbers_on_clock,
    split_origin_zone,
    zones_mentioned,
)


def time_columns(layout: TextLayout, found: dict[str, str], request: ReadRequest, path: Path) -> TimeColumns:
    """Return the columns that give the time: those that the config lists, or else those named like it."""
    if TIME not in request.names:
        return TimeColumns()
    taken = [header for column, header in found.items() if column != TIME]
    columns = dates.find_time_columns(layout.header, found.get(TIME), taken)
    listed = request.config.time_columns
    headers = [request.header_for("time_columns", name, layout.header, path) for name in listed]
    if columns.zone and not dates.is_named(dates.ZONE_NAMES, columns.zone):
        # A column such as station_timezone may be about the place, and so counts only if nothing else says.
        own = [name for name in headers or (*columns.day, *columns.of_day) if name != columns.zone]
        heading = " ".join(f"{name} {layout.units[layout.header.index(name)]}" for name in own)
        at = layout.header.index(own[0]) if own else 0
        dates_alone = len(own) == 1 and not any(":" in "".join(row[at : at + 1]) for row in layout.sample)
        overruled = request.config.time_zone and columns.zone not in headers
        if re.search(r"(?i)utc|gmt", heading) or dates_alone or overruled:
            columns = replace(columns, zone=None)
    if listed:
        return TimeColumns(tuple(name for name in headers if name != columns.zone), zone=columns.zone)
    if TIME not in request.optional:
        taken += find_header(request.config.select, layout.header) + find_header(request.flags, layout.header)
        dates.refuse_unrecognised_time_column(
            columns, layout.header, layout.sample, taken, str(path), request.key
        )
        if not request.clock.calendar and TIME in found:
            return TimeColumns((found[TIME],))
    return columns


def read_time_cells(
    columns: TimeColumns,
    cells: Mapping[str, Cells],
    units: Mapping[str, str],
    numbers: Callable[[Cells], np.ndarray],
    zone_in_legend: str,
    request: ReadRequest,
) -> Times:
    """Read the time's columns as plain numbers, as numbers since a date, or as dates."""
    first = cells[columns.day[0]]
    if not request.clock.calendar:
        if len(columns.headers) > 1 + bool(columns.zone) or (
            len(first.first) > 7 and first.first.count("-") == 2
        ):
            raise EnkfError(
                f"{first.path} has dates in '{first.header}', but cycles.start is a number. Use dates in"
                " both, or plain numbers in both."
            )
        return numbers_on_clock(numbers(first), request)
    if " since " in (since := request.config.time_format or units[first.header]):
        if request.config.time_zone:
            # The config says which zone an ambiguous word stands for.
            since = re.sub(r"(?i) +(local|lst|ldt|lt|cst|ast|bst|ist)$", "", since)
        what = f"{first.path}: the times in '{first.header}'"
        days = days_since(numbers(first), since, str(request.clock.calendar), what)
        # An origin that states its zone has already been moved to UTC.
        named = first.with_words(["UTC" if split_origin_zone(since)[1] else ""] * len(first.words))
        heading = [split_units(first.header)[0]]
        if request.config.time_format and "1970" not in since:
            # A spreadsheet's day numbers are in the zone that its dates would be in.
            heading += [units[first.header], zone_in_legend]
            named = cells[columns.zone] if columns.zone and not named.first else named
        return local_times_on_clock(*days, named, heading, request)
    columns = dates.settle_by_content(columns, cells, request)
    day, of_day = dates.day_and_time(columns, cells, request)
    zone_cells = cells[columns.zone] if columns.zone else None
    heading = [word for name in (*columns.of_day, *columns.day) for word in (units[name], name)]
    if zone_in_legend and not zones_mentioned(" ".join(heading)):
        heading.append(zone_in_legend)
    return parse_times(day, of_day, zone_cells, heading, request)


def told_apart(cells: Sequence[Cells]) -> Times:
    """Return a number for each row that is the same, in any file, just where these cells are the same."""
    words = pd.DataFrame({i: np.array(each.words, object)[each.codes] for i, each in enumerate(cells)})
    hashes = pd.util.hash_pandas_object(words, index=False).to_numpy()
    return Times((hashes >> np.uint64(11)).astype(float), np.zeros(len(words), bool))


def time_notes(
    when: TimeColumns,
    cells: Mapping[str, Cells],
    zone: str,
    layout: TextLayout,
    path: Path,
    request: ReadRequest,
) -> list[str]:
    """Return notes on what the file says of its times, and their reading has not settled."""
    key, notes = request.key, []
    if UTC_ASSUMED in zone and (line := legend.line_on_local_time(layout.legend)):
        notes.append(
            f"{key}: the times are taken as UTC, but {path.name} says '{line}'. Set {key}.time_zone."
        )
    if (
        len(when.of_day) == 1
        and "" not in request.config.missing
        and "%H" not in (request.config.time_format or "")
    ):
        of_day, day = cells[when.of_day[0]], cells[when.day[0]]
        lacking = ~np.array(of_day.words, bool)[of_day.codes] & np.array(day.words, bool)[day.codes]
        if of_day.first and lacking.any():
            notes.append(
                f"{key}: the rows of {path.name} that have no '{of_day.header}' are put at the start of their"
                f' day. To leave them out, list "" in {key}.missing.'
            )
    following = max(map(layout.header.index, when.day)) + 1
    if not when.of_day and not request.config.time_columns and ":" not in cells[when.day[0]].first:
        words = [row[following] for row in layout.sample if len(row) > following and row[following]]
        if following < len(layout.header) and words and all(re.match(r"\d\d?:\d\d", word) for word in words):
            notes.append(
                f"{key}: '{layout.header[following]}' in {path.name} looks like a time of day, and is not"
                f" used. List the columns that give the time in {key}.time_columns."
            )
    return notes
