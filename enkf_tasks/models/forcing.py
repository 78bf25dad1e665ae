"""Each member's forcing over a model step: as arrays, or as its own copy of the files."""

import math
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import netCDF4
import numpy as np

from enkf_tasks.grids.variable import noise_name
from enkf_tasks.maths.noise import lognormal_factor
from enkf_tasks.models.forcing_files import StoredForcing, TextTable
from enkf_tasks.plan import Forcing
from enkf_tasks.store.atomic import read_arrays, write_arrays
from enkf_tasks.store.folder import RunFolder


@dataclass(frozen=True)
class ForcingRecords:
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


def write_records(path: Path, records: Mapping[str, ForcingRecords]) -> None:
    write_arrays(path, {f"{name}/{k}": v for name, each in records.items() for k, v in vars(each).items()})


def read_records(path: Path, name: str) -> ForcingRecords:
    return ForcingRecords(**read_arrays(path, f"{name}/"))


def _perturbed(forcing: Forcing, values: np.ndarray, q: np.ndarray) -> np.ndarray:
    assert forcing.noise
    std = forcing.noise.std
    values = values * lognormal_factor(q, std) if forcing.lognormal else values + std * q
    return np.asarray(values if forcing.bounds == (None, None) else np.clip(values, *forcing.bounds))


class ForcingSupply:
    """`state` holds the noise q of every forcing that has some."""

    def __init__(self, forcing: Sequence[Forcing], folder: RunFolder, tolerance: float) -> None:
        self._forcing, self._tolerance = forcing, tolerance
        self._records = {each.name: read_records(folder.forcing, each.name) for each in forcing}
        self.cells = sum(math.prod(each.netcdf.shape) for each in forcing if each.netcdf)

    def _mean(self, forcing: Forcing, start: float, end: float) -> np.ndarray:
        records = self._records[forcing.name]
        used, weights = records.shares(start, end, self._tolerance)
        if len(records.values):
            return (records.values[used.start : used.stop] * weights).sum()
        assert forcing.netcdf
        rows, of_record = records.rows(used)
        total = np.zeros(forcing.netcdf.shape)
        with netCDF4.Dataset(forcing.path) as dataset:
            stored = StoredForcing(dataset, forcing.netcdf)
            for row, weight in zip(rows[np.searchsorted(of_record, used)], weights, strict=True):
                total += weight * stored.read(row)
        return total

    def arrays(
        self, state: Mapping[str, np.ndarray], members: int, start: float, end: float
    ) -> dict[str, np.ndarray]:
        """The mean of each forcing over the step, member first."""
        arrays = {}
        for forcing in self._forcing:
            mean = self._mean(forcing, start, end)
            arrays[forcing.name] = (
                _perturbed(forcing, mean, state[noise_name(forcing.name)])
                if forcing.noise
                else np.broadcast_to(mean, (members, *mean.shape))
            )
        return arrays

    def write(
        self, state: Mapping[str, np.ndarray], start: float, end: float, folder: Path
    ) -> dict[str, Path]:
        """The files of the only member of `state`, perturbed in the records that the step touches."""
        targets: dict[str, Path] = {}
        for path in dict.fromkeys(forcing.path for forcing in self._forcing):
            sharing = [forcing for forcing in self._forcing if forcing.path == path]
            target = folder / Path(path).name
            if target in targets.values():
                target = folder / sharing[0].name / target.name
            target.parent.mkdir(parents=True, exist_ok=True)
            # It may be a link to the user's own file, which writing to it would change.
            target.unlink(missing_ok=True)
            noisy = [(each, state[noise_name(each.name)][0]) for each in sharing if each.noise]
            if not noisy:
                target.symlink_to(path)
            elif sharing[0].netcdf:
                shutil.copyfile(path, target)
                self._perturb_netcdf(target, noisy, start, end)
            else:
                self._perturbed_text(Path(path), noisy, start, end).save(target)
            targets |= {forcing.name: target for forcing in sharing}
        return targets

    def _rows(self, forcing: Forcing, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
        records = self._records[forcing.name]
        return records.rows(records.touched(start, end, self._tolerance))

    def _perturb_netcdf(
        self, path: Path, noisy: list[tuple[Forcing, np.ndarray]], start: float, end: float
    ) -> None:
        with netCDF4.Dataset(path, "r+") as dataset:
            for forcing, q in noisy:
                assert forcing.netcdf
                stored = StoredForcing(dataset, forcing.netcdf)
                for row in self._rows(forcing, start, end)[0]:
                    stored.write(row, _perturbed(forcing, stored.read(row), q))

    def _perturbed_text(
        self, path: Path, noisy: list[tuple[Forcing, np.ndarray]], start: float, end: float
    ) -> TextTable:
        table = TextTable(path)
        for forcing, q in noisy:
            assert forcing.text
            for line, record in zip(*self._rows(forcing, start, end), strict=True):
                old = self._records[forcing.name].values[record]
                if (new := float(_perturbed(forcing, old, q))) != old:
                    table.replace(line, forcing.text, new)
        return table
