"""Tables in text files, as people and spreadsheets save them, and columns that are treated like them."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from enkf_tasks.errors import EnkfError, Problems
from enkf_tasks.readers import dates, legend
from enkf_tasks.readers.cells import Cells, decimal_mark, marks_shown, parse_numbers
from enkf_tasks.readers.interface import (
    ERROR,
    MAX_LINE_CHARACTERS,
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
    first_values,
    normal_name,
    split_units,
)
from enkf_tasks.readers.station_names import NameColumn, as_whole_number
from enkf_tasks.readers.table_times import read_time_cells, time_columns, time_notes, told_apart
from enkf_tasks.readers.text_layout import (
    SAMPLE_ROWS,
    TextLayout,
    find_layout,
    plain_lines,
    read_cells,
    units_in_header,
)
from enkf_tasks.readers.times import (
    Times,
    read_times_if_any,
)
from enkf_tasks.readers.wide_tables import CellsAt, read_as_long
from enkf_tasks.units import is_unit, standard_spelling, units_among_words

_MISSING = {"", "nan", "na", "n/a", "#n/a", "<na>", "nat", "null", "none", "mm"}
_MISSING |= {"-", "--", "---", "\u2013", "\u2014", "--:--", "--:--:--"}
_UNITS_NAMES = ["unit", "units", "uom", "unit_of_measure", "einheit", "eenheid", "unité", "unidad"]
_FIXED_DECIMALS = re.compile(r";  +-?\d+\.\d{3}\b|-999\.000\b")
_FLAG_WORDS = re.compile(r"q[acfn]\d*|[mq]?flags?|qual|quality|qualifiers?|qartod|qualität|kwaliteit")


def _are_codes(words: Collection[str]) -> bool:
    """Tell whether a column's words can be flags. A measurement such as Qn, net radiation, has decimals."""
    return any(words) and not any(re.fullmatch(r"-?\d*\.\d*[1-9]\d*", word) for word in words)


def _hash_notes(layout: TextLayout, path: Path, request: ReadRequest) -> list[str]:
    """Return a note on the rows that begin with #, unless the config says what they are."""
    key, count = request.key, len(layout.hash_data) + len(layout.hash_comments)
    if not count or request.config.comment is not None:
        return []
    return [
        f"{key}: the rows of {path.name} that begin with # are {'read' if layout.hash_data else 'skipped'}"
        f' ({count:,} in all). Set {key}.comment to "" to read such rows, or to "#" to skip them.'
    ]


def _name_words(header: str) -> list[str]:
    """Split a column's name into words, also where only a capital letter parts them."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", split_units(header)[0]).lower())


def _flag_columns(header: Sequence[str], used: Sequence[str], value: str) -> list[str]:
    """Return the unused columns that are named like quality flags, but not like those of other quantities."""
    own = [_name_words(name) for name in used]
    others = {tuple(_name_words(name)) for name in header} - {(), *map(tuple, own)}
    flags = []
    for name in header:
        words = _name_words(name)
        marks = [i for i, word in enumerate(words) if _FLAG_WORDS.fullmatch(word)]
        # The quantity that a flag belongs to is named before it or after it.
        if name in used or (marks and {tuple(words[: marks[0]]), tuple(words[marks[-1] + 1 :])} & others):
            continue
        if marks or (words[:-1] == _name_words(value) and words[-1:] in (["cd"], ["code"], ["status"])):
            flags.append(name)
    return flags


def _units_columns(layout: TextLayout, found: Mapping[str, str]) -> dict[str, str]:
    """Return the column that holds the units of each wanted column, where there is one."""
    header, columns = layout.header, {}
    for column, name in found.items():
        names = [f"{name}_unit", f"{name}_units"]
        fits = find_header(names + _UNITS_NAMES if column == VALUE else names, header)
        if not fits and (at := header.index(name) + 1) < len(header) and "unit" in normal_name(header[at]):
            words = {row[at] for row in layout.sample if len(row) > at and row[at]}
            if words and all(is_unit(word) and not word.isdigit() for word in words):
                fits = [header[at]]
        if fits and fits[0] not in found.values():
            columns[column] = fits[0]
    # The column that gives the value's units is not also that of a coordinate beside it.
    return {c: name for c, name in columns.items() if c in (VALUE, ERROR) or name != columns.get(VALUE)}


def _units_of_rows(values: Cells, units: np.ndarray, units_header: str, key: str) -> str:
    """Return the units that the rows with a value state, and refuse rows that differ in them."""
    given = list(filter(None, pd.unique(units[np.array(values.words, bool)[values.codes]])))
    if len({standard_spelling(word) or word for word in given}) > 1:
        shown = ", ".join(first_values(np.array(given, object)))
        raise EnkfError(
            f"{values.path}: '{values.header}' is in several units ({shown}). Choose the rows that are in one"
            f" of them, with {key}.select as {{{units_header}: {given[0]}}}."
        )
    return given[0] if given else ""


def _units_in_cells(cells: Cells) -> str:
    """Return the units in which every number of a column ends, as in '60%' or '12 cm', or the empty word."""
    ending = cells.first.lstrip("+-0123456789., ")
    if not ending or units_among_words(ending) != [ending]:
        return ""
    return ending if all(word.lstrip("+-0123456789., ") == ending for word in cells.words if word) else ""


def _refuse_ambiguous_headers(header: list[str], names: list[list[str]], path: Path) -> None:
    """Refuse a table in which one of the wanted names fits several columns."""
    for each in names:
        if len(fits := find_header(each, header)) > 1:
            if len(set(fits)) == 1:
                raise EnkfError(f"{path} has two columns called '{fits[0]}'. Rename one.")
            raise EnkfError(
                f"{path} has both '{fits[0]}' and '{fits[1]}'. Give the one that you mean in full."
            )


def _long_table(
    layout: TextLayout,
    cells_at: CellsAt,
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
    when = time_columns(layout, found, request, path)
    found = {column: name for column, name in found.items() if column != TIME}
    station, axis = request.station_header(header), request.stations.axis
    request.require(
        [*found, TIME] if when.day else found,
        list(filter(None, header)),
        path,
        bool(station or axis in found),
    )
    select = {request.header_for("select", name, header, path): each for name, each in config.select.items()}
    flags = {request.header_for("flags", name, header, path): each for name, each in request.flags.items()}
    asked = [request.names[column] for column in found] + [
        [name] for name in (*config.select, *request.flags)
    ]
    if station and request.stations.required:
        asked.append([station])
    _refuse_ambiguous_headers(header, asked + [[name] for name in when.day], path)
    units_columns = _units_columns(layout, found)
    wanted = list(dict.fromkeys([*found.values(), *when.headers, *select, *flags, *units_columns.values()]))
    unapplied = _flag_columns(header, wanted, found.get(VALUE, ""))
    depths = [name for name in find_header(["depth"], header)[:1] if request.no_levels and name not in wanted]
    wanted += depths + unapplied + ([station] if station and station not in wanted else [])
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
    for name in (*found.values(), *when.headers):
        column = Cells.of(path, name, table[:, wanted.index(name)], rows)
        present = ["" if word.casefold() in absent else word for word in map(str.strip, column.words)]
        cells[name] = replace(column, words=present, row_word=row_word)
    units = {name: layout.units[header.index(name)] for name in wanted}
    # MM stands for a missing value in NDBC's files, but as units it is millimetres.
    units = {name: "" if word.casefold() in absent - {"mm"} else word for name, word in units.items()}
    for each, name in found.items():
        # The units that a source's config gives its values overrule those of the rows.
        if each in units_columns and not (each in (VALUE, ERROR) and config.given("units")):
            stated = _units_of_rows(cells[name], words(units_columns[each]), units_columns[each], request.key)
            units[name] = stated or units[name]
        if each in (VALUE, ERROR) and (ending := _units_in_cells(cells[name])):
            bare = [word.removesuffix(ending).rstrip() for word in cells[name].words]
            cells[name], units[name] = replace(cells[name], words=bare), ending

    def numbers(column: Cells, is_position: bool = False) -> np.ndarray:
        return parse_numbers(column, mark_of(column), request.key, is_position)

    problems, columns = Problems(), {}
    times = Times(np.empty(0), np.zeros(len(rows), bool))
    with problems.gathering():
        if when.day:
            read = partial(read_time_cells, when, cells, units, numbers, legend.time_zone(layout.legend))
            # Times that only tell rows apart can do so even if they cannot be read.
            times = read_times_if_any(read, request) or told_apart([cells[name] for name in when.headers])
            columns[TIME], found[TIME] = times.values, when.day[0]
    for each, name in found.items():
        if each != TIME:
            with suppress(EnkfError) if each == axis else problems.gathering():
                columns[each] = numbers(cells[name], each not in (VALUE, ERROR))
    problems.raise_any()
    notes = _hash_notes(layout, path, request)
    if when.day and request.clock.calendar and TIME not in request.optional:
        when = dates.settle_by_content(when, cells, request)
        notes += time_notes(when, cells, times.zone, layout, path, request)
        # A time of day that is declared missing is unknown, whereas one that is left out is the day's start.
        # A marker that is also an ordinary hour or minute, such as 0, is meant for the values.
        markers = (word for word in config.missing if isinstance(word, str) or not 0 <= word < 60)
        declared = [word if isinstance(word, str) else f"{word:g}" for word in markers]
        for name in when.of_day if declared else ():
            columns[TIME] = np.where(np.isin(words(name), declared), np.nan, columns[TIME])
    flag_values = {
        name: [word.strip() for word in first_values(table[:, wanted.index(name)])] for name in unapplied
    }

    def names(name: str | None) -> NameColumn | None:
        return NameColumn.of(name, table[:, wanted.index(name)]) if name else None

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
        flags_applied=tuple(flags),
        time_zone=times.zone,
        notes=tuple(notes),
        time_headers=tuple(name for name in header if name in when.headers),
        unapplied_flags={name: values for name, values in flag_values.items() if _are_codes(values)},
        legend=layout.legend,
        stations=names(station),
        labels=names(found.get(axis or "")),
    )


def table_from_lines(lines: list[str], path: Path, request: ReadRequest, row_word: str = "line") -> Table:
    """Find the table among lines of text, and read it. Messages call a line by `row_word`."""
    layout = find_layout(lines, request, path)
    marks = marks_shown(cell for row in layout.sample for cell in row)
    # A program that pads its numbers to a width, or writes -999.000 for no value, marks no thousands.
    if not marks and _FIXED_DECIMALS.search("\n".join(lines[layout.first : layout.first + SAMPLE_ROWS])):
        marks = {"."}
    mark_of = partial(decimal_mark, elsewhere=marks, separator=layout.separator, request=request)
    cells_at = partial(read_cells, lines, layout, path=path)
    read = partial(_long_table, mark_of=mark_of, row_word=row_word, path=path, request=request)
    return read_as_long(read, layout, cells_at, path, request)


def _read(file: InputFile, request: ReadRequest) -> Table:
    lines = plain_lines(file.text)
    if len(longest := max(lines, key=len)) > MAX_LINE_CHARACTERS:
        raise file.line_too_long(lines.index(longest) + 1)
    return table_from_lines(lines, file.path, request)


READER = Reader(
    recognises=lambda file: True, read=_read, options=("comment", "decimal", "header", "time_columns")
)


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
    layout = TextLayout("", header, [units_in_header(name) for name in header], 0, [], sample)
    numbers = np.arange(len(frame)) + 1
    read = partial(_long_table, mark_of=_decimal_point, row_word="row", path=path, request=request)
    table = read_as_long(read, layout, lambda at: (words(frame, at), numbers), path, request)
    if (
        (names := table.stations)
        and not table.wide
        and frame.dtypes.iloc[header.index(names.header)].kind == "f"
    ):
        # pandas turns whole numbers into floats if one is missing.
        return replace(table, stations=replace(names, words=list(map(as_whole_number, names.words))))
    return table
