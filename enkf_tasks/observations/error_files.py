"""Reading a source's file of error correlations, covariances or perturbations, and matching its rows.

The file is NetCDF, .npy, or text as NumPy, pandas, R and spreadsheets write it.
"""

import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from enkf_tasks.ensemble.encoding import Encoding
from enkf_tasks.ensemble.netcdf import is_netcdf, open_input, walk
from enkf_tasks.errors import EnkfError
from enkf_tasks.observations.sources import Records
from enkf_tasks.readers.cells import marks_shown, parse_number
from enkf_tasks.readers.text_layout import SEPARATORS, is_comment, plain_lines, split_line
from enkf_tasks.text_files import decode

# The headings of a first column that names the rows, and so is left out even if it holds numbers.
_CORNER = re.compile(r"(?i)|(station|site|gauge|buoy|obs\w*)?[ _]?(id|name|index|number|no\.?)?")
_SAMPLE_CELLS = 200
# Text files are rounded, so they are symmetric and positive only to about this much.
_ROUNDING = 1e-3
# The names of a NetCDF dimension along which samples lie.
_SAMPLE_DIMENSIONS = re.compile(
    r"(?i)(n_?)?(mem|ens|ensemble|(ens\w*)?member|sample|reali[sz]ation|perturbation|draw)s?"
)


def _is_number(word: str) -> bool:
    for mark in ".,":
        with suppress(ValueError):
            parse_number(word, mark)
            return True
    return False


def _separator(lines: list[str]) -> str:
    """Return the separator that makes the largest share of the last lines' cells numbers.

    Among equals, it is the one that makes the most cells.
    """

    def merit(separator: str) -> tuple[float, int]:
        cells = [cell for line in lines[-5:] for cell in split_line(line, separator) if cell]
        return sum(map(_is_number, cells)) / max(len(cells), 1), len(cells)

    return max(SEPARATORS, key=merit)


def _is_name(word: str) -> bool:
    return any(map(str.isalnum, word))


def _is_heading(cells: list[str]) -> bool:
    """Tell whether a row names the columns: by words, by counting from 0, or by numbers beside a corner."""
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
    """Parse a matrix, without titles, comments, names above the columns, or columns of words beside it."""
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
    # Does the first column name the rows? R writes no heading above such a column.
    indexed = any(
        (len(cells) == width and _CORNER.fullmatch(cells[0]) and all(map(_is_name, cells[1:])))
        or (len(cells) == width - 1 > 1 and all(cells) and lines[rows[0][0]].lstrip().startswith('"'))
        for cells in above
    )
    columns = [i for i in range(1 if indexed else 0, width) if any(_is_number(cells[i]) for cells in table)]
    if len(columns) < 2:
        raise EnkfError(f"{key}: {path} has no rows of numbers. Give at least two columns of them.")
    table = [cells[columns[0] : columns[-1] + 1] for cells in table]
    words = [cell for cells in table[:_SAMPLE_CELLS] for cell in cells[:_SAMPLE_CELLS]]
    commas = separator != "," and "." not in marks_shown(words) and any("," in word for word in words)
    return np.array(
        [
            _numbers(cells, "," if commas else ".", f"{key}: {path}, line {number}")
            for (number, _), cells in zip(rows, table, strict=True)
        ]
    )


def _from_netcdf(path: Path) -> np.ndarray:
    """Read the file's one matrix, with any dimension of samples last."""
    with open_input(str(path)) as dataset:
        found = [each for _, each in walk(dataset) if each.ndim == 2 and np.issubdtype(each.dtype, np.number)]
        if len(found) != 1:
            raise ValueError(f"it has {len(found)} variables with two dimensions, not one")
        values = Encoding.of(found[0]).decode(np.asarray(found[0][:]))
        first, last = (bool(_SAMPLE_DIMENSIONS.fullmatch(name)) for name in found[0].dimensions)
        return values.T if first and not last else values


def read_matrix(path: Path, key: str) -> np.ndarray:
    """Read a matrix of finite numbers from a text, .npy or NetCDF file."""
    if not (netcdf := is_netcdf(path)) and not (data := path.read_bytes()).startswith(b"\x93NUMPY"):
        return parse_matrix(decode(data, path), path, key)
    try:
        if netcdf:
            values = _from_netcdf(path)
        else:
            values = np.load(path, allow_pickle=False).astype(float, casting="same_kind")
        if values.ndim != 2 or not values.size:
            raise ValueError(f"its shape is {values.shape}")
        if not np.isfinite(values).all():
            raise ValueError("it has missing values")
    except (ValueError, TypeError, EOFError) as error:
        raise EnkfError(
            f"{key}: {path} cannot be read as a matrix ({error}). Save one array of real numbers, with two"
            " dimensions."
        ) from None
    return values


@dataclass(frozen=True)
class ErrorFile:
    """A correlation matrix, or perturbations, in units of the errors' standard deviations.

    `std` holds those, and is None if the file is a correlation matrix, which does not give them.
    """

    key: str
    values: np.ndarray
    std: np.ndarray | None

    @classmethod
    def of_matrix(cls, path: Path, key: str) -> "ErrorFile":
        R = read_matrix(path, key)
        if R.shape[0] != R.shape[1] or not (R.diagonal() > 0).all():
            raise EnkfError(
                f"{key}: {path} is {R.shape[0]} by {R.shape[1]}. Give a square matrix with a positive"
                " diagonal."
            )
        std = np.sqrt(R.diagonal())
        C = R / np.outer(std, std)
        if np.abs(C - C.T).max() > _ROUNDING or np.linalg.eigvalsh(C)[0] < -_ROUNDING:
            raise EnkfError(
                f"{key}: {path} is not a covariance matrix: it is not symmetric, or has a negative"
                " eigenvalue. Check how it was computed."
            )
        return cls(key, (C + C.T) / 2, None if np.allclose(std, 1, rtol=1e-9, atol=0) else std)

    @classmethod
    def of_perturbations(cls, path: Path, key: str) -> "ErrorFile":
        E = read_matrix(path, key)
        if len(fixed := np.flatnonzero(np.ptp(E, axis=1) == 0)):
            raise EnkfError(
                f"{key}: row {fixed[0] + 1} of {path} does not vary. Give a column for each sample."
            )
        E = (E - E.mean(axis=1, keepdims=True)) / np.sqrt(E.shape[1] - 1)
        std = np.linalg.norm(E, axis=1)
        return cls(key, E / std[:, None], std)

    def rows_of(self, records: Records) -> tuple[np.ndarray, bool]:
        """Return each record's row of the file, and whether the rows are stations.

        A record with no position has no station, and gets -1.
        """
        count = len(records.time)
        if len(self.values) == count:
            return np.arange(count), False
        table = pd.DataFrame({"": np.zeros(count), **records.coordinates})
        station = table.groupby(list(table), sort=False).ngroup().fillna(-1).to_numpy(int)
        if (stations := station.max() + 1) != len(self.values):
            raise EnkfError(
                f"{self.key} has {len(self.values):,} rows, and the source has {count:,} observations at"
                f" {stations:,} stations. Give a row for each observation, or for each station."
            )
        # The order must not depend on which station happens to report first.
        first_listed = records.time[np.unique(station, return_index=True)[1][-stations:]]
        if len(np.unique(first_listed)) > 1 and (np.diff(station[station >= 0]) < 0).any():
            raise EnkfError(
                f"{self.key}: its rows go to the stations in the order in which the table first lists them,"
                " and some are absent at its first time. Add rows with no value for those, or sort it by"
                " station."
            )
        return station, True
