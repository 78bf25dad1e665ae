"""Each member's forcing over a model step: as arrays, or as its own copy of the files."""

import math
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path

import netCDF4
import numpy as np

from enkf_tasks.forcing.netcdf import StoredForcing
from enkf_tasks.forcing.records import read_records
from enkf_tasks.forcing.text import TextTable
from enkf_tasks.grids.variable import noise_name
from enkf_tasks.maths.noise import lognormal_factor
from enkf_tasks.settings.fields import Forcing
from enkf_tasks.storage.folder import RunFolder


def _perturbed(forcing: Forcing, values: np.ndarray, q: np.ndarray) -> np.ndarray:
    assert forcing.noise
    std = forcing.noise.std
    values = values * lognormal_factor(q, std) if forcing.lognormal else values + std * q
    return np.asarray(values if forcing.bounds == (None, None) else np.clip(values, *forcing.bounds))


class Supply:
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
