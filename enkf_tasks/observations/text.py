"""Tables in text files, as people and spreadsheets save them."""

import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from enkf_tasks.errors import EnkfError
from enkf_tasks.observations.dates import parse_times
from enkf_tasks.observations.table import TIME, VALUE, Request, Table
from enkf_tasks.text_files import read_text_file

_SEPARATORS = (",", ";", "\t", "|", " ")
_HEADER_WITHIN = 500
# A last row of our own. An open quote swallows it, along with every row of the user's that follows.
_END = "end-of-table"
_MISSING = ("", "nan", "na", "n/a", "#n/a", "null", "none", "mm", "-", "--")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a")) | {0xA0: " ", 0x202F: " ", 0x2212: "-"}


def _rows(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each row with the number of its last line. Comment lines come as empty rows."""
    lines = (
        "\n" if line.lstrip().startswith("#") and not line.startswith("#N/A") else line
        for line in io.StringIO(text)
    )
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    for cells in reader:
        yield reader.line_num, [cell.strip() for cell in cells]


def _find_header(lines: list[str], request: Request, path: Path) -> tuple[int, str, list[str]]:
    """The line and separator that show the most of the wanted columns. Titles may stand above it."""
    best: tuple[int, int, str, list[str]] = (-1, 0, ",", [])
    for number, line in enumerate(lines[:_HEADER_WITHIN]):
        for separator in _SEPARATORS:
            for _, cells in _rows(line.lstrip("# "), separator):
                # A comment may be the header, as NumPy writes it, but it may also only describe it.
                score = 2 * len(request.match(cells)) + (not line.startswith("#"))
                if any(cells) and (score > best[0] or (score == best[0] == 1 and len(cells) > len(best[3]))):
                    best = (score, number, separator, cells)
    if best[0] < 0:
        raise EnkfError(f"{path} is empty. A table needs a header row; add one, or leave the file out.")
    return best[1:]


def _decimal_mark(columns: dict[str, pd.Series], separator: str, request: Request, path: Path) -> str:
    if request.decimal:
        return request.decimal
    cells = pd.concat(columns.values())
    commas = cells[cells.str.contains(",", regex=False)]
    if commas.empty:
        return "."
    could_be_thousands = commas.str.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}").all() and separator != ";"
    if could_be_thousands or cells.str.contains(".", regex=False).any():
        raise EnkfError(
            f"{path}, line {commas.index[0]}: the comma in '{commas.iloc[0]}' could mark decimals or"
            f" thousands. Set {request.key}.decimal to ',' or '.'."
        )
    return ","


def _numbers(cells: pd.Series, mark: str, header: str, request: Request, path: Path) -> np.ndarray:
    thousands = "." if mark == "," else ","
    grouped = cells.str.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{thousands} ']\d{{3}})+([{mark}]\d*)?")
    plain = cells.where(~grouped, cells.str.replace(rf"[{thousands} ']", "", regex=True))
    valid = plain.str.fullmatch(
        rf"(?i)([-+]?([0-9]+[{mark}]?[0-9]*|[{mark}][0-9]+)([ed][-+]?[0-9]+)?|[-+]?inf)?"
    )
    if not valid.all():
        line = valid.idxmin()
        raise EnkfError(
            f"{path}, line {line}: '{cells[line]}' in column '{header}' is not a number. Correct it, or if it"
            f" stands for no value, list it in {request.key}.missing."
        )
    plain = plain.str.replace(",", ".").str.replace("[dD]", "e", regex=True).replace("", "nan")
    return plain.to_numpy(dtype=object).astype(float)


def read_text(path: Path, request: Request) -> Table:
    lines = read_text_file(path).translate(_INVISIBLE).split("\n")
    try:
        first, separator, header = _find_header(lines, request, path)
        found = request.match(header)
        request.require(found, header, path)
        body = _rows("\n".join([*lines[first + 1 :], _END]), separator)
        rows = {first + 1 + line: cells for line, cells in body if any(cells) and cells != header}
        if rows.popitem()[1] != [_END]:
            raise csv.Error("the last cell never ends")
    except csv.Error as error:
        raise EnkfError(
            f"{path} cannot be split into columns ({error}). Look for a quote that is not closed."
        ) from None
    if twice := [name for name in found.values() if header.count(name) > 1]:
        raise EnkfError(f"{path} has two columns called '{twice[0]}'. Rename one.")
    named = max(i for i, name in enumerate(header) if name) + 1
    for line, cells in rows.items():
        # With blanks as the separator, an empty cell would shift the rest of its row.
        if any(cells[len(header) :]) or (separator == " " and len(cells) < named) or "\n" in cells[0]:
            raise EnkfError(
                f"{path}, line {line}: {len(cells)} cells under a header of {len(header)}. "
                f"Put quotes round cells that hold '{separator}', and leave none out."
            )
    position = {column: header.index(name) for column, name in found.items()}
    rows = {line: cells + [""] * (len(header) - len(cells)) for line, cells in rows.items()}
    absent = {*_MISSING, *(word.casefold() for word in request.missing)}
    units = {}
    if rows:
        line, cells = next(iter(rows.items()))
        words = {column: cells[i] for column, i in position.items()}
        if words[VALUE].casefold() not in absent and not any(
            re.match(r"[-+.]?\d", w) for w in words.values()
        ):
            units = {column: word.strip("()[]") for column, word in words.items() if word}
            del rows[line]
    text = {
        c: pd.Series([cells[i] for cells in rows.values()], list(rows), object) for c, i in position.items()
    }
    text = {column: cells.where(~cells.str.casefold().isin(absent), "") for column, cells in text.items()}
    dated = {TIME: text.pop(TIME)} if TIME in text and request.clock.calendar else {}
    mark = _decimal_mark(text, separator, request, path)
    columns = {column: _numbers(cells, mark, found[column], request, path) for column, cells in text.items()}
    columns |= {column: parse_times(cells, request, path) for column, cells in dated.items()}
    return Table(path, columns, found, np.array(list(rows), dtype=int), "line", units)
