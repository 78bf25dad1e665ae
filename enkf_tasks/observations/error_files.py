"""A source's file of error correlations, covariances or perturbations, and which row is whose."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from enkf_tasks.ensemble.encoding import Encoding, open_input
from enkf_tasks.ensemble.netcdf import is_netcdf
from enkf_tasks.ensemble.selection import walk
from enkf_tasks.errors import EnkfError
from enkf_tasks.observations.records import Records
from enkf_tasks.readers.matrix_text import parse_matrix
from enkf_tasks.text_files import decode

# Text files are rounded, so they are symmetric and positive only to about this much.
_ROUNDING = 1e-3
_SAMPLES = re.compile(
    r"(?i)(n_?)?(mem|ens|ensemble|(ens\w*)?member|sample|reali[sz]ation|perturbation|draw)s?"
)


def _from_netcdf(path: Path) -> np.ndarray:
    """With any dimension of samples last."""
    with open_input(str(path)) as dataset:
        found = [each for _, each in walk(dataset) if each.ndim == 2 and np.issubdtype(each.dtype, np.number)]
        if len(found) != 1:
            raise ValueError(f"it has {len(found)} variables with two dimensions, not one")
        values = Encoding.of(found[0]).decode(np.asarray(found[0][:]))
        first, last = (bool(_SAMPLES.fullmatch(name)) for name in found[0].dimensions)
        return values.T if first and not last else values


def read_matrix(path: Path, key: str) -> np.ndarray:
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
