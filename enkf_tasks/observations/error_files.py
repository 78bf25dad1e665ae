"""A source's file of error correlations, covariances or perturbations, and which row is whose."""

import io
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from enkf_tasks.errors import EnkfError
from enkf_tasks.observations.records import Records
from enkf_tasks.storage.encoding import Encoding, open_input
from enkf_tasks.storage.selection import walk
from enkf_tasks.text_files import decode

# Text files are rounded, so they are symmetric and positive only to about this much.
_ROUNDING = 1e-3
_SAMPLES = r"(?i)member|ens|sample|reali[sz]ation|perturbation"


def _is_number(word: str) -> bool:
    return bool(re.fullmatch(r"(?i)[-+]?((\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|nan|inf)", word))


def _from_text(text: str) -> np.ndarray:
    """Rows of numbers. Names above or before them are passed over, as is the index that pandas writes."""
    lines = [
        line
        for line in (each.partition("#")[0].rstrip() for each in text.splitlines())
        if line.strip(" ,;\t")
    ]
    separator = next((mark for mark in ";\t," if lines and mark in lines[-1]), None)
    rows = [[cell.strip(" \"'\xa0") for cell in line.split(separator)] for line in lines]
    rows = [row[: max(i + 1 for i, cell in enumerate(row) if cell)] for row in rows if any(row)]
    indexed = False
    while rows and not all(
        map(_is_number, rows[0][bool(rows[0][0]) and not _is_number(rows[-1][0]) :] or [""])
    ):
        indexed = not rows.pop(0)[0]
    if indexed or (rows and not _is_number(rows[-1][0])):
        rows = [row[1:] for row in rows]
    if len({len(row) for row in rows}) != 1:
        raise ValueError("its rows differ in length" if rows else "it has no rows of numbers")
    return np.array([[float(cell.replace(",", ".")) for cell in row] for row in rows])


def _from_netcdf(path: Path) -> np.ndarray:
    with open_input(str(path)) as dataset:
        found = [each for _, each in walk(dataset) if each.ndim == 2 and np.dtype(each.dtype).kind in "fiu"]
        if len(found) != 1:
            raise ValueError(f"it has {len(found)} variables with two dimensions, not one")
        values = Encoding.of(found[0]).decode(np.asarray(found[0][:]))
        return values.T if re.search(_SAMPLES, found[0].dimensions[0]) else values


def read_matrix(path: Path, key: str) -> np.ndarray:
    data = path.read_bytes()
    try:
        if data.startswith(b"\x93NUMPY"):
            values = np.load(io.BytesIO(data), allow_pickle=False).astype(float, casting="same_kind")
        else:
            values = _from_netcdf(path) if data[:3] in (b"CDF", b"\x89HD") else _from_text(decode(data, path))
        if values.ndim != 2 or not np.isfinite(values).all():
            raise ValueError("it has missing values" if values.ndim == 2 else f"its shape is {values.shape}")
    except (ValueError, TypeError, EOFError) as error:
        raise EnkfError(
            f"{key}: {path} cannot be read as a matrix, since {error}. Give rows of numbers."
        ) from None
    return values


@dataclass(frozen=True)
class ErrorFile:
    """`values` are in units of the standard deviations `std`, which a correlation matrix does not give."""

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
                f"{key}: {path} is no covariance, as it is not symmetric or has a negative eigenvalue."
                " Check it."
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
        """Each record's row of the file, -1 if it has no position; and whether rows are stations."""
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
        # The order must not hang on which station happens to report first.
        first_listed = records.time[np.unique(station, return_index=True)[1][-stations:]]
        if len(np.unique(first_listed)) > 1 and (np.diff(station[station >= 0]) < 0).any():
            raise EnkfError(
                f"{self.key}: its rows go to the stations in the order in which the table first lists them,"
                " and some are absent at its first time. Add rows with no value for those, or sort it by"
                " station."
            )
        return station, True
