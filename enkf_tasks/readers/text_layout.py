"""The layout of a text table: where it begins and ends, its separator, and its columns' names and units."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from operator import itemgetter
from pathlib import Path

import numpy as np

from enkf_tasks.errors import EnkfError
from enkf_tasks.readers.dates import find_time_columns
from enkf_tasks.readers.interface import TIME, VALUE, ReadRequest, find_header, split_units
from enkf_tasks.units import is_unit, units_at_end

SEPARATORS = (",", ";", "\t", "|", " ")
_MOST_LINES_BEFORE_HEADER = 2000
SAMPLE_ROWS = 200
# This stands for the names of stations among the columns that were found.
_NAMES = "names of stations"
# This row is added after the last one. If it does not come back, an open quote has swallowed the file's end.
_END = "end-of-table"
_NUMERIC = re.compile(r"[-+]?[.,]?\d|[A-Za-z]{3,9}[-., ]+\d.*\d\d")
# USGS rdb gives each column's width and type under its name.
_COLUMN_FORMAT = re.compile(r"\d+[sdn]")
# A spreadsheet's error values, such as #N/A, begin with # too, and are not comments.
_COMMENT = re.compile(r'[ \t"]*#(?!N/A|NAME\?|(DIV/0|VALUE|REF|NUM|NULL)!)')
_SUMMARY = re.compile(r"(?i)(grand )?(totals?|sum|mean|average):?")
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d")
_INVISIBLE = dict.fromkeys("\ufeff\u200b\x1a", "") | dict.fromkeys("\xa0\u202f\u2009", " ")
_INVISIBLE |= {"\u2212": "-", "\u2019": "'"}
# The full-width brackets, signs and digits of East Asian keyboards.
_INVISIBLE |= {chr(ord(each) + 0xFEE0): each for each in "()[]+-.0123456789"}


@dataclass(frozen=True)
class TextLayout:
    """How a text table is laid out.

    `first` is the index of the first line of data. `above` holds the header's rows, so that they can be
    skipped where they are repeated, `sample` the first rows of data, and `legend` the lines above the data.

    Some lines may begin with # and yet look like rows of data. `hash_data` holds by their indices those that
    are read, and `hash_comments` the indices of the others. `comment` is the config's mark of a comment.
    In a table that `lists_stations`, a row with nothing but a name is no remark.
    """

    separator: str
    header: list[str]
    units: list[str]
    first: int
    above: list[list[str]]
    sample: list[list[str]]
    legend: tuple[str, ...] = ()
    hash_data: dict[int, str] = field(default_factory=dict)
    hash_comments: frozenset[int] = frozenset()
    comment: str = ""
    lists_stations: bool = False

    def as_row(self, index: int, line: str) -> str:
        """Return a line below the header as it is to be read, which is empty for a comment."""
        if self.comment and line.lstrip().startswith(self.comment):
            return ""
        return self.hash_data.get(index, "") if is_comment(line) else line


def plain_lines(text: str) -> list[str]:
    """Split text into lines, without invisible characters and with ASCII blanks, signs and digits."""
    if not text.isascii():
        for character, meaning in _INVISIBLE.items():
            text = text.replace(character, meaning)
    return text.split("\n")


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def split_line(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = line.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]


def _header_cells(line: str, separator: str) -> list[str]:
    """Split a line that may be a header, even if it is in a comment, as NumPy and MATLAB write it."""
    if separator == " ":
        line = re.sub(
            r"(?<!\s)\s+([(\[][^()\[\]]*[)\]])", lambda m: m[1].replace(" ", "\xa0"), line.lstrip("#% ")
        )
    cells = [cell.replace("\xa0", " ") for cell in split_line(line, separator)]
    return [cell.lstrip("#% ") for cell in cells[:1]] + cells[1:]


def _count_numbers(cells: Sequence[str]) -> int:
    return sum(bool(_NUMERIC.match(cell)) for cell in cells)


def _rows(lines: list[str], start: int, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the index and the cells of each line from `start` on that is neither empty nor a comment."""
    for number in range(start, len(lines)):
        if not is_comment(lines[number]) and any(cells := split_line(lines[number], separator)):
            yield number, cells


def columns_found(cells: list[str], request: ReadRequest) -> set[str]:
    """Return the wanted columns that a header with these cells would give."""
    found = set(request.match(cells))
    if TIME in request.names and (
        find_header(request.config.time_columns, cells) or find_time_columns(cells, None).day
    ):
        found.add(TIME)
    if request.stations.matter and request.station_header(cells):
        found.add(_NAMES)
    elif stations := request.station_columns(cells):
        # A row of a long table has a station's name in it too, but beside numbers.
        others = [cell for i, cell in enumerate(cells) if i not in stations]
        if TIME in found or not _count_numbers(others):
            found |= {VALUE, _NAMES}
    return found


def _suffices(found: set[str], cells: list[str], request: ReadRequest) -> bool:
    """Tell whether a line has all the needed columns. A title such as 'Station list' has only a word."""
    if _NAMES not in found:
        return not request.stations.required and request.needed(False) <= found
    return request.needed(True) <= found and (len(found) > 1 or len(cells) == 1)


def _find_header(lines: list[str], request: ReadRequest, path: Path) -> tuple[int, str, list[str]]:
    """Return the index, separator and cells of the line that has the most of the wanted columns.

    Titles may stand above it.
    """
    best: tuple[int, ...] = ()
    first, separator, header, complete = 0, ",", [""], False
    for number, line in enumerate(lines[:_MOST_LINES_BEFORE_HEADER]):
        below = split_line(line, separator)
        is_row = _count_numbers(below) or (request.stations.required and len(below) == len(header) == 1)
        if complete and not is_comment(line) and is_row and len(below) >= len(header) - 1:
            break
        for order, each in enumerate(SEPARATORS):
            cells = _header_cells(line, each) if each in line.replace("\t", "\t ") or not order else []
            if _count_numbers(cells) == sum(map(bool, cells)) and not (
                cells and (request.match(cells[:9]) or request.station_columns(cells[:9]))
            ):
                continue
            found = columns_found(cells, request)
            whole = _suffices(found, cells, request)
            # A comment may be the header, but it may also only describe it. Among lines that rank equally,
            # the last is the header and the others are titles, unless none has all the needed columns.
            height = number if whole else -number
            rank = (len(found), len(cells) > 1, not is_comment(line), -order, height)
            if rank > best:
                best, first, separator, header, complete = rank, number, each, cells, whole
    if not best or (not best[0] and 2 * _count_numbers(header) >= len(header)):
        raise EnkfError(f"{path} has no header row. Name its columns, in order, in {request.key}.header.")
    return first, separator, header


def _find_data(lines: list[str], request: ReadRequest, path: Path) -> tuple[int, str]:
    """Return the index of the line above the data, and the separator, when the config gives the header."""
    width = len(request.config.header)
    rows = {each: list(islice(_rows(lines, 0, each), SAMPLE_ROWS)) for each in SEPARATORS}
    fitting = {
        each: sum(len(_fit_to_width(cells, width, each)) == width for _, cells in rows[each]) for each in rows
    }
    separator = max(fitting, key=fitting.__getitem__)
    if not fitting[separator] and rows[" "]:
        raise EnkfError(
            f"{request.key}.header names {width} columns, and no line of {path} has that many. Name them all."
        )
    whole = [cells for _, cells in rows[separator] if len(_fit_to_width(cells, width, separator)) == width]
    usual = whole[len(whole) // 2] if whole else []
    for number, cells in rows[separator]:
        # A line about the station has numbers too, but neither the width of the rows nor their beginning.
        if cells not in whole and cells[0] and _count_numbers(cells[:1]) != _count_numbers(usual[:1]):
            continue
        if _count_numbers(cells) and (len(cells) >= width or _count_numbers(cells) > 1):
            return number - 1, separator
    return (-1 if len(rows[separator]) > 1 else len(lines)), separator


def _fit_to_width(cells: list[str], width: int, separator: str) -> list[str]:
    """Drop empty cells beyond the header, or join a date and its time of day if a blank has split them."""
    if separator == " " and len(cells) == width + 1:
        for i in range(1, len(cells)):
            if _TIME_OF_DAY.match(cells[i]):
                return [*cells[: i - 1], f"{cells[i - 1]} {cells[i]}", *cells[i + 1 :]]
    return cells if any(cell.strip() for cell in cells[width:]) else cells[:width]


def _is_units_comment(cells: list[str], width: int) -> bool:
    words = [cell.strip("()[]") for cell in cells if cell]
    return len(cells) == width and 2 * sum(map(is_unit, words)) >= max(len(words), 1)


def _is_data(cells: list[str], wanted: list[int]) -> bool:
    """Tell a row of data from a row of units, given the positions of the `wanted` columns.

    Units may begin with a digit, as 1/s does. Beside the units of a time or a place they may even be a plain
    number, such as 1e-3.
    """
    own = [cells[i] for i in wanted if i < len(cells)]
    if len(own) > 1 and not _count_numbers(own) and any(is_unit(c) for c in own if c not in ("M", "MM")):
        return False
    numbers = [
        c for c in cells if _NUMERIC.match(c) and not re.match(r"1 ?/ ?[A-Za-z]+\d?$|10\^|\w+ since ", c)
    ]
    pure = all(number in ("1", "1e-3", "0.001") for number in numbers)
    return bool(numbers) and not (pure and {"UTC", "degrees_east", "degrees_north"} & set(cells))


def _is_bare_name(cells: list[str], name_at: int | None, wanted: list[int]) -> bool:
    """Tell whether a row names a station, and has nothing in the `wanted` columns."""
    if name_at is None or not re.search(r"[^\W_]", "".join(cells[name_at : name_at + 1])):
        return False
    return all(cells[i].casefold() in ("", "na", "nan") for i in wanted if i < len(cells))


def units_in_header(name: str) -> str:
    """Return the units in brackets at the end of a column's name, or else those earlier in it."""
    last = split_units(name)[1]
    if last and is_unit(last):
        return last
    before = units_at_end(split_units(name)[0]) if last else ""
    # A bracket such as (2 m) tells where the quantity was measured, and (min) that it is a minimum.
    inner = [word.strip() for word in re.findall(r"[(\[]([^()\[\]]+)[)\]]", name)]
    inner = [word for word in inner if not re.match(r"[-1-9][\d.]* ?[a-z]|min$", word)]
    return next(filter(is_unit, reversed(inner)), before or last)


def _with_hash_rows(layout: TextLayout, lines: list[str], request: ReadRequest) -> TextLayout:
    """Find the lines that begin with # and look like rows, and decide whether they are data.

    The config's `comment` decides. Without it they are data if each begins with a name such as '#3 pier', in
    a column of names that are not numbers. Otherwise they are rows that somebody has commented out.
    """
    header, separator, found = layout.header, layout.separator, request.match(layout.header)
    numeric = [name for column, name in found.items() if column not in (TIME, request.stations.axis)]
    numeric += [header[i] for i in request.station_columns(header)]
    if not (measured := found.get(VALUE) or (request.stations.matter and next(iter(numeric), None))):
        return layout
    rows = {}
    start = 0 if request.config.header else layout.first
    for index in [i for i, line in enumerate(lines) if "#" in line and i >= start and is_comment(line)]:
        cells = _fit_to_width(split_line(lines[index].lstrip("# "), separator), len(header), separator)
        if len(cells) != len(header) or _count_numbers(cells) < min(2, len(header)):
            continue
        if not re.search(r"[A-Za-z]{4}", cells[header.index(measured)]):
            rows[index] = lines[index]
    if not rows:
        return layout
    others = [cells[0] for _, cells in islice(_rows(lines, layout.first, separator), SAMPLE_ROWS)]
    of_names = header[0] == request.station_header(header) or (
        header[0] not in found.values() and not columns_found(header[:1], request)
    )
    are_names = (
        of_names and not _count_numbers(others) and all(re.match(r'[ \t"]*#\d', row) for row in rows.values())
    )
    if request.config.comment == "#" or (request.config.comment is None and not are_names):
        return replace(layout, hash_comments=frozenset(rows))
    if not are_names:
        rows = {index: row.lstrip("# ") for index, row in rows.items()}
    return replace(layout, hash_data=rows, first=min(layout.first, *rows))


def find_layout(lines: list[str], request: ReadRequest, path: Path) -> TextLayout:
    """Find the header, the separator, the units and the first row of data."""
    if not any(line.strip() for line in lines):
        raise EnkfError(f"{path} is empty. Download or save it again, or leave the file out.")
    if header := list(request.config.header):
        at, separator = _find_data(lines, request, path)
    else:
        at, separator, header = _find_header(lines, request, path)
    if separator == "\t" and all(len(cells) == 1 for _, cells in islice(_rows(lines, at + 1, "\t"), 3)):
        separator = " " if len(header) > 1 and not any(" " in name for name in header) else separator
    above = [split_line(lines[at], separator)] if 0 <= at < len(lines) and not request.config.header else []
    units: list[str] = []
    wanted = [header.index(name) for name in request.match(header).values()]
    named = request.station_header(header) if request.stations.matter else None
    name_at = header.index(named) if named else None
    wanted = [i for i in (*wanted, *request.station_columns(header)) if i != name_at]
    layout = TextLayout(separator, header, [], at + 1, [], [], comment=request.config.comment or "")
    layout = replace(layout, lists_stations=bool(named) and VALUE not in request.names)
    layout = _with_hash_rows(layout, lines, request)
    first = layout.first
    for line in lines[first : first + SAMPLE_ROWS]:
        cells = _header_cells(line, separator)
        if line and not layout.as_row(first, line):
            units = units or (cells if _is_units_comment(cells, len(header)) else [])
        elif 2 * sum(bool(_COLUMN_FORMAT.fullmatch(cell)) for cell in cells) > len(cells):
            above.append(cells)
        elif _is_data(cells, wanted) or _is_bare_name(cells, name_at, wanted) or len(above) > 3:
            break
        elif any(cells):
            above.append(split_line(line, separator))
            if (
                not units
                and line.strip(f"-=_ {separator}")
                and len(cells) >= len(header) - (separator != " ")
            ):
                units = cells
        first += 1
    units = [word.strip("()[] ") for word in units] + [""] * len(header)
    units = [word or units_in_header(name) for word, name in zip(units, header, strict=False)]
    rows = (split_line(layout.as_row(i, lines[i]), separator) for i in range(first, len(lines)))
    sample = list(islice(filter(any, rows), SAMPLE_ROWS))
    legend = tuple(
        text
        for index, line in enumerate(lines[:first])
        if (index < at or (index > at and is_comment(line)) or request.config.header)
        and (text := line.lstrip('#%*,;"').rstrip('#*,;" \t'))
    )
    return replace(layout, units=units, first=first, above=above, sample=sample, legend=legend)


def _without_footer(body: list[str], layout: TextLayout) -> list[str]:
    """Drop the totals and remarks at the end of a table.

    A remark fills one cell. Where blanks are the separator, it is a line that is mostly words.
    """
    # Where the first column holds words, Total might be one of them, unless the row has gaps.
    numbered = all(_count_numbers(cells[:1]) for cells in layout.sample[:1])
    while body and len(layout.header) > 1:
        whole = split_line(body[-1], layout.separator)
        cells = list(filter(None, whole))
        if layout.lists_stations and len(cells) == 1 and len(whole) == len(layout.header):
            break
        remark = len(cells) == 1 or (layout.separator == " " and len(cells) != len(layout.header))
        remark = remark and not _count_numbers(cells[:1]) and 2 * _count_numbers(cells) < len(cells)
        if (
            cells
            and not remark
            and not (_SUMMARY.fullmatch(cells[0]) and (numbered or len(cells) < len(layout.header)))
        ):
            break
        body.pop()
    return body


def read_cells(
    lines: list[str], layout: TextLayout, wanted: Sequence[int], path: Path
) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells, shaped (rows, wanted columns), and the line number of each row."""
    separator, width, above = layout.separator, len(layout.header), layout.above
    body = [
        layout.as_row(index, line) if layout.comment or "#" in line else line
        for index, line in enumerate(lines[layout.first :], layout.first)
    ]
    body = _without_footer(body, layout)
    if separator == " ":
        body = [line.replace("\t", " ").strip() for line in body]
    reader = csv.reader(chain(body, [_END]), delimiter=separator, skipinitialspace=True)
    # One more cell is picked than is wanted, so that even a single column comes as a tuple.
    pick = itemgetter(*wanted, 0)
    flat: list[str] = []
    numbers = []
    line, cells = 0, [_END]
    try:
        for cells in reader:
            line += 1
            if reader.line_num != line:
                if any(each.count(separator) >= width - 1 for each in body[line : reader.line_num]):
                    raise csv.Error("a cell takes in the rows below it")
                line = reader.line_num
            if line > len(body) or not any(cells) or cells in above:
                continue
            if len(cells) != width:
                cells = _fit_to_width(cells, width, separator)
                # With blanks as the separator, an empty cell would shift the rest of its row.
                if len(cells) > width or (separator == " " and len(cells) < width):
                    raise EnkfError(
                        f"{path}, line {layout.first + line}: {len(cells)} cells under a header of {width}. "
                        f"Put quotes round cells that hold '{separator}', and leave none out."
                    )
                cells += [""] * (width - len(cells))
            flat += pick(cells)
            numbers.append(line)
        if cells != [_END]:
            raise csv.Error("the last cell never ends")
    except csv.Error as error:
        raise EnkfError(
            f"{path}, near line {layout.first + min(line, len(body))}, cannot be split into columns"
            f" ({error}). Close every quote, and keep each cell under {csv.field_size_limit():,} characters."
        ) from None
    table = np.array(flat, object).reshape(-1, len(wanted) + 1)
    return table[:, :-1], np.array(numbers, int) + layout.first
