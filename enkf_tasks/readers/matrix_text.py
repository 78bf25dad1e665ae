"""A matrix in a text file, as NumPy, pandas, R and spreadsheets write it."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from enkf_tasks.errors import EnkfError
from enkf_tasks.readers.layout import SEPARATORS, is_comment, plain_lines, split_line
from enkf_tasks.readers.numerals import marks_shown, parse_number

# What stands above a first column that names the rows, though it may do so by numbers.
_CORNER = re.compile(r"(?i)|(station|site|gauge|buoy|obs\w*)?[ _]?(id|name|index|number|no\.?)?")
_SAMPLE = 200


def _is_number(word: str) -> bool:
    for mark in ".,":
        with suppress(ValueError):
            parse_number(word, mark)
            return True
    return False


def _separator(lines: list[str]) -> str:
    """The one that makes the most of the last lines' cells numbers, and of equals makes the most cells."""

    def merit(separator: str) -> tuple[float, int]:
        cells = [cell for line in lines[-5:] for cell in split_line(line, separator) if cell]
        return sum(map(_is_number, cells)) / max(len(cells), 1), len(cells)

    return max(SEPARATORS, key=merit)


def _is_name(word: str) -> bool:
    return any(map(str.isalnum, word))


def _is_heading(cells: list[str]) -> bool:
    """Words; or columns that are named by numbers, beside a corner or counting from 0."""
    corner, *names = cells
    numbered = names and all(name.isdecimal() for name in names) and len(set(names)) == len(names)
    counting = len(cells) > 2 and cells == [str(i) for i in range(len(cells))]
    return not any(map(_is_number, cells)) or counting or bool(numbered and _CORNER.fullmatch(corner))


def _numbers(cells: list[str], mark: str, where: str) -> np.ndarray:
    if mark == "." and "_" not in "".join(cells):
        with suppress(ValueError):
            if np.isfinite(numbers := np.array(cells, object).astype(float)).all():
                return numbers
    found = np.full(len(cells), np.nan)
    for column, cell in enumerate(cells):
        with suppress(ValueError):
            found[column] = parse_number(cell, mark)
        if not np.isfinite(found[column]):
            raise EnkfError(f"{where}: '{cell[:40]}' is not a number. A matrix needs one in every cell.")
    return found


def parse_matrix(text: str, path: Path, key: str) -> np.ndarray:
    """Titles, comments, names above the columns, and columns of words on either side are left out."""
    lines = {
        number: re.split(r"\s#\s", line)[0]
        for number, line in enumerate(plain_lines(text), start=1)
        if line.strip() and not is_comment(line)
    }
    separator = _separator(list(lines.values()))
    rows = [(number, cells) for number, line in lines.items() if any(cells := split_line(line, separator))]
    while rows and sum(map(bool, rows[-1][1])) == 1 and not any(map(_is_number, rows[-1][1])):
        rows.pop()
    first = next((i for i, (_, cells) in enumerate(rows) if not _is_heading(cells)), len(rows))
    above, rows = [cells for _, cells in rows[:first]], rows[first:]
    if not rows:
        raise EnkfError(f"{key}: {path} has no rows of numbers. Save the matrix again.")
    width = max(len(cells) for _, cells in rows)
    table = [cells + [""] * (width - len(cells)) for _, cells in rows]
    # R leaves out the corner.
    indexed = any(
        (len(cells) == width and _CORNER.fullmatch(cells[0]) and all(map(_is_name, cells[1:])))
        or (len(cells) == width - 1 > 1 and all(cells) and lines[rows[0][0]].lstrip().startswith('"'))
        for cells in above
    )
    columns = [i for i in range(indexed, width) if any(_is_number(cells[i]) for cells in table)]
    if len(columns) < 2:
        raise EnkfError(f"{key}: {path} has no rows of numbers. Give at least two columns of them.")
    table = [cells[columns[0] : columns[-1] + 1] for cells in table]
    words = [cell for cells in table[:_SAMPLE] for cell in cells[:_SAMPLE]]
    commas = separator != "," and "." not in marks_shown(words) and any("," in word for word in words)
    return np.array(
        [
            _numbers(cells, "," if commas else ".", f"{key}: {path}, line {number}")
            for (number, _), cells in zip(rows, table, strict=True)
        ]
    )
