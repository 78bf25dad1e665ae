"""When each record of a forcing holds, and so what a model step gets."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from enkf_tasks.storage.atomic import read_arrays, write_arrays


@dataclass(frozen=True)
class Timetable:
    """Records in order of time. Each holds from `begin` to `end`, which are equal for an instant.

    `values` is empty for fields, which stay in their file. `row` lists lines of a text file or indices
    along a time dimension, and `record` says whose each is: a record may be in the file twice.
    """

    begin: np.ndarray
    end: np.ndarray
    values: np.ndarray
    row: np.ndarray
    record: np.ndarray

    @property
    def instants(self) -> bool:
        return bool(self.begin[0] == self.end[0])

    def touched(self, start: float, end: float, tolerance: float) -> range:
        """The records that have a share in this span."""
        first = int(np.searchsorted(self.end, start + tolerance, "right"))
        stop = int(np.searchsorted(self.begin, end - tolerance, "left"))
        if self.instants:
            first, stop = max(first - 1, 0), min(stop + 1, len(self.begin))
        return range(first, stop)

    def shares(self, start: float, end: float, tolerance: float) -> tuple[range, np.ndarray]:
        """The records and weights that give the mean over a span, with straight lines between instants."""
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
        """Every row of these records, and the record of each."""
        part = slice(*np.searchsorted(self.record, [used.start, used.stop]))
        return self.row[part], self.record[part]


def write_records(path: Path, records: Mapping[str, Timetable]) -> None:
    write_arrays(path, {f"{name}/{k}": v for name, each in records.items() for k, v in vars(each).items()})


def read_records(path: Path, name: str) -> Timetable:
    return Timetable(**read_arrays(path, f"{name}/"))
