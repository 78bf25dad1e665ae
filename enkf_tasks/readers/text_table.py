"""Tables in text files, as people and spreadsheets save them, and columns that are treated like them."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from enkf_tasks.errors import EnkfError, Problems
from enkf_tasks.readers import dates
from enkf_tasks.readers.cells import Cells, decimal_mark, marks_shown, parse_numbers
from enkf_tasks.readers.dates import TimeColumns, parse_times
from enkf_tasks.readers.interface import (
    ERROR,
    TIME,
    VALUE,
    InputFile,
    Reader,
    ReadRequest,
    SelectMatches,
    Table,
    accepts,
    as_number,
    find_header,
    split_units,
)
from enkf_tasks.readers.text_layout import SAMPLE_ROWS, TextLayout, find_layout, plain_lines, read_cells
from enkf_tasks.readers.times import (
    Times,
    days_since,
    local_times_on_clock,
    numbers_on_clock,
    read_times_if_any,
)

_MISSING = {"", "nan", "na", "n/a", "#n/a", "<na>", "nat", "null", "none", "mm"}
_MISSING |= {"-", "--", "---", "\u2013", "\u2014"}


def _time_columns(layout: TextLayout, found: dict[str, str], request: ReadRequest, path: Path) -> TimeColumns:
    """Return the columns that give the time: those that the config lists, or else those named like it."""
    if TIME not in request.names:
        return TimeColumns()
    taken = [header for column, header in found.items() if column != TIME]
    columns = dates.find_time_columns(layout.header, found.get(TIME), taken)
    if listed := request.config.time_columns:
        headers = [request.header_for("time_columns", name, layout.header, path) for name in listed]
        return TimeColumns(tuple(name for name in headers if name != columns.zone), zone=columns.zone)
    if TIME not in request.optional:
        taken += find_header(request.config.select, layout.header) + find_header(request.flags, layout.header)
        dates.refuse_unrecognised_time_column(
            columns, layout.header, layout.sample, taken, str(path), request.key
        )
    if not request.clock.calendar and TIME in found:
        return TimeColumns((found[TIME],))
    return columns


def _times(
    columns: TimeColumns,
    cells: Mapping[str, Cells],
    units: Mapping[str, str],
    numbers: Callable[[Cells], np.ndarray],
    request: ReadRequest,
) -> Times:
    """Read the time's columns as plain numbers, as numbers since a date, or as dates."""
    first = cells[columns.day[0]]
    if not request.clock.calendar:
        if columns.day[1:] or columns.of_day or (len(first.first) > 7 and first.first.count("-") == 2):
            raise EnkfError(
                f"{first.path} has dates in '{first.header}', but cycles.start is a number. Use dates in"
                " both, or plain numbers in both."
            )
        return numbers_on_clock(numbers(first), request)
    if " since " in (since := request.config.time_format or units[first.header]):
        what = f"{first.path}: the times in '{first.header}'"
        days = days_since(numbers(first), since, str(request.clock.calendar), what)
        return local_times_on_clock(*days, first.with_words([""] * len(first.words)), [], request)
    columns = dates.settle_by_content(columns, cells, request)
    day, of_day = dates.day_and_time(columns, cells, request)
    zone_cells = cells[columns.zone] if columns.zone else None
    heading = [word for name in (*columns.of_day, *columns.day) for word in (units[name], name)]
    return parse_times(day, of_day, zone_cells, heading, request)


def _refuse_ambiguous_headers(header: list[str], names: list[list[str]], path: Path) -> None:
    """Refuse a table in which one of the wanted names fits several columns."""
    for each in names:
        if len(fits := find_header(each, header)) > 1:
            if len(set(fits)) == 1:
                raise EnkfError(f"{path} has two columns called '{fits[0]}'. Rename one.")
            raise EnkfError(
                f"{path} has both '{fits[0]}' and '{fits[1]}'. Give the one that you mean in full."
            )


def _table(
    layout: TextLayout,
    cells_at: Callable[[list[int]], tuple[np.ndarray, np.ndarray]],
    mark_of: Callable[[Cells], str],
    row_word: str,
    path: Path,
    request: ReadRequest,
) -> Table:
    """Find the wanted columns, apply `select` and `flags`, and parse the times and numbers.

    `cells_at` gives the cells in the columns at some positions, and the number of each row. `mark_of` gives
    the decimal mark of a column.
    """
    config, header = request.config, layout.header
    found = request.match(header)
    when = _time_columns(layout, found, request, path)
    found = {column: name for column, name in found.items() if column != TIME}
    request.require([*found, TIME] if when.day else found, list(filter(None, header)), path)
    select = {request.header_for("select", name, header, path): each for name, each in config.select.items()}
    flags = {request.header_for("flags", name, header, path): each for name, each in request.flags.items()}
    asked = [request.names[column] for column in found] + [
        [name] for name in (*config.select, *request.flags)
    ]
    _refuse_ambiguous_headers(header, asked + [[name] for name in when.day], path)
    units_column = find_header(["unit", "units"], header)[:1]
    wanted = list(dict.fromkeys([*found.values(), *when.headers, *select, *flags, *units_column]))
    depths = [name for name in find_header(["depth"], header)[:1] if request.no_levels and name not in wanted]
    wanted += depths
    table, rows = cells_at([header.index(name) for name in wanted])

    def words(name: str) -> np.ndarray:
        return np.array([cell.strip() for cell in table[:, wanted.index(name)]], object)

    offered = [SelectMatches.of(name, accepted, words(name)) for name, accepted in select.items()]
    for name, accepted in select.items():
        chosen = accepts(accepted, words(name))
        table, rows = table[chosen], rows[chosen]
    flagged = np.zeros(len(rows), bool)
    for name, accepted in flags.items():
        flagged |= ~accepts(accepted, words(name))

    absent = {*_MISSING, *(word.casefold() for word in config.missing if isinstance(word, str))}
    cells = {}
    for name in (*found.values(), *when.headers, *units_column):
        column = Cells.of(path, name, table[:, wanted.index(name)], rows)
        present = ["" if word.casefold() in absent else word for word in map(str.strip, column.words)]
        cells[name] = replace(column, words=present, row_word=row_word)
    units = {name: layout.units[header.index(name)] for name in wanted}
    # MM stands for a missing value in NDBC's files, but as units it is millimetres.
    units = {name: "" if word.casefold() in absent - {"mm"} else word for name, word in units.items()}
    if units_column and VALUE in found:
        given = dict.fromkeys(
            words(units_column[0])[np.array(cells[found[VALUE]].words, bool)[cells[found[VALUE]].codes]]
        )
        units[found[VALUE]] = " and ".join(filter(None, given)) or units[found[VALUE]]

    def numbers(column: Cells, is_position: bool = False) -> np.ndarray:
        return parse_numbers(column, mark_of(column), request.key, is_position)

    problems, columns = Problems(), {}
    times = Times(np.empty(0), np.zeros(len(rows), bool))
    with problems.gathering():
        if when.day and (
            read := read_times_if_any(lambda each: _times(when, cells, units, numbers, each), request)
        ):
            times, columns[TIME], found[TIME] = read, read.values, when.day[0]
    for each, name in found.items():
        if each != TIME:
            with problems.gathering():
                columns[each] = numbers(cells[name], each not in (VALUE, ERROR))
    problems.raise_any()
    return Table(
        path,
        columns,
        found,
        rows,
        row_word,
        {column: units[name] for column, name in found.items() if units[name]},
        flagged,
        times.not_in_calendar,
        times.used,
        offered,
        separator=layout.separator,
        decimal=(mark_of(cells[found[VALUE]]) if VALUE in found else "."),
        positions={column: header.index(name) for column, name in found.items()},
        unused_depths={name: np.array([as_number(word) for word in set(words(name))]) for name in depths},
    )


def _read(file: InputFile, request: ReadRequest) -> Table:
    lines = plain_lines(file.text)
    layout = find_layout(lines, request, file.path)
    marks = marks_shown(cell for row in layout.sample for cell in row)
    mark_of = partial(decimal_mark, elsewhere=marks, separator=layout.separator, request=request)
    cells_at = partial(read_cells, lines, layout, path=file.path)
    return _table(layout, cells_at, mark_of, "line", file.path, request)


READER = Reader(recognises=lambda file: True, read=_read, options=("decimal", "header", "time_columns"))


def _as_words(column: pd.Series) -> np.ndarray:
    """Write a column as the cells of a text table, with all the digits that its numbers need."""
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        words = np.datetime_as_string(column.dt.tz_convert(None).to_numpy(), timezone="UTC").astype(object)
    elif isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiuM":
        words = column.to_numpy().astype(str).astype(object)
    else:
        texts = [each.decode(errors="replace") if isinstance(each, bytes) else str(each) for each in column]
        words = np.array(texts, object)
    words[column.isna().to_numpy()] = ""
    return words


def _decimal_point(cells: Cells) -> str:
    """Return '.', and refuse text with a comma, which could stand for decimals or for thousands."""
    if word := next((word for word in cells.words if "," in word), None):
        raise EnkfError(
            f"{cells.where(word)}: '{word}' in column '{cells.header}' is text with a comma. Have the reader"
            " turn it into a number."
        )
    return "."


def table_from_columns(columns: pd.DataFrame | Mapping[str, Any], path: Path, request: ReadRequest) -> Table:
    """Treat columns that have been read from `path` as if they were those of a text table.

    So a name may carry units, as 'Q [l/s]' does, and times may be numbers, text or datetimes, in one column
    or in several. A Reader that calls this takes the option `time_columns`.
    """
    frame = pd.DataFrame(columns)
    header = [str(name).strip() for name in frame.columns]
    time = request.match(header).get(TIME)
    if time and request.config.time_format and frame.dtypes.iloc[header.index(time)].kind == "M":
        raise EnkfError(
            f"{request.key}.time_format would have no effect, because '{time}' is read from {path} as"
            " datetimes. Remove it."
        )

    def words(rows: pd.DataFrame, positions: Iterable[int]) -> np.ndarray:
        written = [_as_words(rows.iloc[:, position]) for position in positions]
        return np.array(written, object).reshape(len(written), len(rows)).T

    sample = words(frame.head(SAMPLE_ROWS), range(len(header))).tolist()
    layout = TextLayout("", header, [split_units(name)[1] for name in header], 0, [], sample)
    numbers = np.arange(len(frame)) + 1
    return _table(layout, lambda at: (words(frame, at), numbers), _decimal_point, "row", path, request)
