"""The spans of time that a forcing's records stand for, as planning stores them for the jobs."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from enkf_tasks.store.atomic import write_arrays
from enkf_tasks.store.reading import read_arrays


@dataclass(frozen=True)
class ForcingRecords:
    """Records of forcing, in order. Each holds from `begin` to `end`, which are equal for an instant.

    `values` is empty for fields, which stay in their file. `row` lists lines of a text file or indices
    along a time dimension, and `record` gives the record of each, since a file may hold one twice.

    The `values` of an ensemble are (records, versions). In a table, each row then has a `version`.
    """

    begin: np.ndarray
    end: np.ndarray
    values: np.ndarray
    row: np.ndarray
    record: np.ndarray
    version: np.ndarray = field(default_factory=lambda: np.empty(0, int))

    @property
    def instants(self) -> bool:
        return bool(self.begin[0] == self.end[0])

    def touched(self, start: float, end: float, tolerance: float) -> range:
        """Return the records that contribute to the forcing between `start` and `end`."""
        first = int(np.searchsorted(self.end, start + tolerance, "right"))
        stop = int(np.searchsorted(self.begin, end - tolerance, "left"))
        if self.instants:
            first, stop = max(first - 1, 0), min(stop + 1, len(self.begin))
        return range(first, stop)

    def shares(self, start: float, end: float, tolerance: float) -> tuple[range, np.ndarray]:
        """Return the records and weights that give the mean over a span, linear between instants."""
        used = self.touched(start, end, tolerance)
        begin = self.begin[used.start : used.stop]
        if self.instants:
            inside = np.clip(begin, start, end)
            along = ((inside[:-1] + inside[1:]) / 2 - begin[:-1]) / np.diff(begin)
            weights = np.append(np.diff(inside) * (1 - along), 0) + np.append(0, np.diff(inside) * along)
        else:
            weights = np.minimum(self.end[used.start : used.stop], end) - np.maximum(begin, start)
        return used, weights / weights.sum()

    def rows(self, used: range) -> tuple[np.ndarray, np.ndarray]:
        """Return every row of the file that holds one of these records, and the record of each row."""
        part = slice(*np.searchsorted(self.record, [used.start, used.stop]))
        return self.row[part], self.record[part]

    def of_version(self, version: int) -> "ForcingRecords":
        """Return the records of one version of an ensemble's series."""
        if self.values.ndim < 2:
            return self
        own = self.version == version if len(self.version) else slice(None)
        return ForcingRecords(self.begin, self.end, self.values[:, version], self.row[own], self.record[own])


@dataclass(frozen=True)
class IssuedForcing:
    """The forecasts of a forcing, in the order of the times at which they were `issued`.

    Forecast i lies in file number `file[i]`, at `index[i]` along any dimension of issue times. Its records
    are those from `first[i]` to before `first[i + 1]` of the other arrays, which are as in `ForcingRecords`.
    """

    issued: np.ndarray
    file: np.ndarray
    index: np.ndarray
    first: np.ndarray
    begin: np.ndarray
    end: np.ndarray
    values: np.ndarray
    row: np.ndarray

    def latest(self, time: float, tolerance: float) -> int | None:
        """Return the number of the last forecast that was issued by this time and has begun by then."""
        number = int(np.searchsorted(self.issued, time + tolerance)) - 1
        while number >= 0 and self.begin[self.first[number]] > time + tolerance:
            number -= 1
        return number if number >= 0 else None

    def records(self, number: int) -> ForcingRecords:
        own = slice(self.first[number], self.first[number + 1])
        row = self.row[own]
        return ForcingRecords(self.begin[own], self.end[own], self.values[own], row, np.arange(len(row)))


def write_records(
    path: Path, records: Mapping[str, ForcingRecords], forecasts: Mapping[str, IssuedForcing]
) -> None:
    parts = {**records, **{f"forecast of {name}": each for name, each in forecasts.items()}}
    arrays = {f"{name}/{key}": values for name, each in parts.items() for key, values in vars(each).items()}
    write_arrays(path, {key: v for key, v in arrays.items() if len(v) or not key.endswith("/version")})


def read_records(path: Path, name: str) -> ForcingRecords:
    return ForcingRecords(**read_arrays(path, f"{name}/"))


def read_forecasts(path: Path, name: str) -> IssuedForcing:
    return IssuedForcing(**read_arrays(path, f"forecast of {name}/"))
