"""Each member's forcing over a model step: as arrays, or as its own perturbed copy of the files.

In a copy of a text table or a NetCDF file, only the forced values change, and every other byte stays. There
are two exceptions. Of an ensemble, the copy has only the member's own version. And where forecasts of the
forcing drive the model, the copy has the form of the user's file, but only the records of the step.
"""

import copy
import math
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import netCDF4
import numpy as np

from enkf_tasks.clock import Clock
from enkf_tasks.ensemble.attributes import ACTUAL_RANGE
from enkf_tasks.ensemble.netcdf import open_to_write
from enkf_tasks.grids.variable import noise_name
from enkf_tasks.maths.noise import lognormal_factor
from enkf_tasks.models.forcing_files import StoredForcing, TextTable, copy_cut, without_versions
from enkf_tasks.models.forcing_records import ForcingRecords, IssuedForcing, read_forecasts, read_records
from enkf_tasks.models.random_fields import Size
from enkf_tasks.plan import Forcing, ForcingInNetcdf, TimeStamps
from enkf_tasks.store.folder import RunFolder

_State = Mapping[str, np.ndarray]


def version_of(member: int, versions: int) -> int:
    """Return which version of an ensemble of forcing, counted from 0, drives a member.

    The members take the versions in turn. A twin's truth is member 0, and so takes the last.
    """
    return (member - 1) % versions


def time_cell(stamps: TimeStamps, begin: float, clock: Clock) -> str:
    """Return what a table says for the time of a record with this beginning."""
    time = begin + stamps.offset
    return clock.moment(time).strftime(stamps.form) if stamps.form else f"{time:.12g}"


@dataclass(frozen=True)
class _Values:
    """Where a forcing's values come from: its own file, or one forecast of it."""

    records: ForcingRecords
    versions: int
    path: str
    netcdf: ForcingInNetcdf | None

    def mean(self, members: range, start: float, end: float, tolerance: float) -> np.ndarray:
        """Return the mean over a span for each member, or in one row for all if there is no ensemble."""
        records = self.records
        used, weights = records.shares(start, end, tolerance)
        versions = [version_of(member, self.versions) for member in members] if self.versions > 1 else [0]
        if records.values.ndim > 1:
            return (records.values[used.start : used.stop] * weights[:, None]).sum(axis=0)[versions]
        if len(records.values):
            return np.array([(records.values[used.start : used.stop] * weights).sum()])
        assert self.netcdf
        rows, of_record = records.rows(used)
        total = np.zeros((len(versions), *self.netcdf.shape))
        with netCDF4.Dataset(self.path) as dataset:
            for own, version in zip(total, versions, strict=True):
                stored = StoredForcing(dataset, self.netcdf, version)
                for row, weight in zip(rows[np.searchsorted(of_record, used)], weights, strict=True):
                    own += weight * stored.read(row)
        return total


class ForcingSupply:
    """All forcing of a run. Its methods take a `state` that holds the red noise q of each noisy forcing.

    `cells` is how many values the forcing fields of one member have.
    """

    def __init__(self, forcing: Sequence[Forcing], folder: RunFolder, clock: Clock) -> None:
        self._forcing, self._folder, self._clock, self._tolerance = forcing, folder, clock, clock.tolerance
        self._records = {each.name: read_records(folder.forcing, each.name) for each in forcing}
        self._values = {
            each.name: _Values(self._records[each.name], each.members, each.path, each.netcdf)
            for each in forcing
        }
        self._sizes = {each.name: Size.of(each.noise, folder) for each in forcing if each.noise}
        self._forecasting = False
        self.cells = sum(math.prod(each.netcdf.shape) for each in forcing if each.netcdf)

    @cached_property
    def _forecasts(self) -> dict[str, IssuedForcing]:
        return {f.name: read_forecasts(self._folder.forcing, f.name) for f in self._forcing if f.forecast}

    def _perturbed(self, forcing: Forcing, values: np.ndarray, q: np.ndarray) -> np.ndarray:
        """Return values with additive or lognormal noise from the red noise q, clipped to their bounds."""
        std = self._sizes[forcing.name].at(values)
        values = values * lognormal_factor(q, std) if forcing.lognormal else values + std * q
        return np.asarray(values if forcing.bounds == (None, None) else np.clip(values, *forcing.bounds))

    def _of_one(self, forcing: Forcing, values: np.ndarray, state: _State) -> np.ndarray:
        """Return values with the noise, if there is any, of the only member of `state`."""
        return (
            self._perturbed(forcing, values, state[noise_name(forcing.name)][0]) if forcing.noise else values
        )

    def known_at(self, time: float) -> "ForcingSupply":
        """Return the forcing of a forecast that is issued at this time: the latest forecasts, where given."""
        values = dict(self._values)
        for name, forecast in ((each.name, each.forecast) for each in self._forcing if each.forecast):
            issued = self._forecasts[name]
            number = issued.latest(time, self._tolerance)
            assert number is not None
            layout = forecast.netcdf and replace(forecast.netcdf, issue=int(issued.index[number]))
            path = forecast.paths[issued.file[number]]
            values[name] = _Values(issued.records(number), forecast.members, path, layout)
        supply = copy.copy(self)
        supply._values, supply._forecasting = values, True
        return supply

    def arrays(self, state: _State, members: range, start: float, end: float) -> dict[str, np.ndarray]:
        """Return the mean of each forcing over a step, perturbed, with the member as the first axis."""
        arrays = {}
        for forcing in self._forcing:
            mean = self._values[forcing.name].mean(members, start, end, self._tolerance)
            arrays[forcing.name] = (
                self._perturbed(forcing, mean, state[noise_name(forcing.name)])
                if forcing.noise
                else np.broadcast_to(mean, (len(members), *mean.shape[1:]))
            )
        return arrays

    def write(self, state: _State, member: int, start: float, end: float, folder: Path) -> dict[str, Path]:
        """Write the forcing files of the only member of `state` to a folder, and return their paths.

        Only the records that the step uses are perturbed. A file that needs no change is linked, not copied.
        """
        targets: dict[str, Path] = {}
        for path in dict.fromkeys(forcing.path for forcing in self._forcing):
            sharing = [forcing for forcing in self._forcing if forcing.path == path]
            target = folder / Path(path).name
            if target in targets.values():
                target = folder / sharing[0].name / target.name
            target.parent.mkdir(parents=True, exist_ok=True)
            # It may be a link to the user's own file, which writing to it would change.
            target.unlink(missing_ok=True)
            if self._forecasting and any(each.forecast for each in sharing):
                self._write_forecast(target, sharing, state, member, start, end)
            elif not any(each.noise or each.members > 1 for each in sharing):
                target.symlink_to(path)
            elif sharing[0].netcdf:
                _copy_netcdf(target, sharing, member)
                self._perturb_netcdf(target, [each for each in sharing if each.noise], state, start, end)
            else:
                self._own_table(sharing, state, member, start, end).save(target)
            targets |= {forcing.name: target for forcing in sharing}
        return targets

    def _perturb_netcdf(
        self, path: Path, noisy: Sequence[Forcing], state: _State, start: float, end: float
    ) -> None:
        with open_to_write(str(path), [each.netcdf.variable for each in noisy if each.netcdf]) as dataset:
            for forcing in noisy:
                stored, records = _to_change(dataset, forcing), self._records[forcing.name]
                for row in records.rows(records.touched(start, end, self._tolerance))[0]:
                    stored.write(row, self._of_one(forcing, stored.read(row), state))

    def _own_table(
        self, sharing: Sequence[Forcing], state: _State, member: int, start: float, end: float
    ) -> TextTable:
        table, of_others = TextTable(Path(sharing[0].path)), set()
        for forcing in sharing:
            assert forcing.text
            records = self._records[forcing.name].of_version(version_of(member, forcing.members))
            if forcing.members > 1:
                of_others |= set(self._records[forcing.name].row) - set(records.row)
            for line, record in zip(*records.rows(records.touched(start, end, self._tolerance)), strict=True):
                if (new := float(self._of_one(forcing, records.values[record], state))) != records.values[
                    record
                ]:
                    table.replace(line, forcing.text, new)
        if of_others:
            table.keep(line for line in range(1, len(table) + 1) if line not in of_others)
        return table

    def _write_forecast(
        self, target: Path, sharing: Sequence[Forcing], state: _State, member: int, start: float, end: float
    ) -> None:
        """Write a step's records as if the user's file went on at its own even spacing."""
        first, forecast = next((each, each.forecast) for each in sharing if each.forecast)
        records, stamps, tolerance = self._records[first.name], forecast.stamps, self._tolerance
        assert stamps
        last, spacing = records.begin[-1], records.begin[-1] - records.begin[-2]
        # These count the spacings from the file's last record.
        stop = math.ceil((end - tolerance - last) / spacing) + records.instants
        steps = np.arange(math.floor((start + tolerance - last) / spacing), stop)
        begins = last + steps * spacing

        def value(forcing: Forcing, begin: float) -> np.ndarray:
            values = self._values[forcing.name]
            low, high = (begin - 4 * tolerance, begin + 4 * tolerance)
            low, high = (low, high) if records.instants else (begin, begin + spacing)
            # A record that reaches beyond the values at hand gets the mean of the part that they cover.
            low = min(max(low, values.records.begin[0]), values.records.end[-1] - 4 * tolerance)
            high = max(min(high, values.records.end[-1]), low + 4 * tolerance)
            return self._of_one(
                forcing, values.mean(range(member, member + 1), low, high, tolerance)[0], state
            )

        if first.text:
            table, above = TextTable(Path(first.path)), int(records.row.min()) - 1
            table.keep([*range(1, above + 1), *[records.row[-1]] * len(begins)])
            for line, begin in enumerate(begins, above + 1):
                at = replace(first.text, position=stamps.position)
                table.put(line, at, time_cell(stamps, begin, self._clock))
                for each in sharing:
                    assert each.text
                    table.replace(line, each.text, float(value(each, begin)))
            table.save(target)
            return
        two = [int(records.row[np.searchsorted(records.record, len(records.begin) - n)]) for n in (2, 1)]
        _copy_netcdf(target, sharing, member, stamps.variable, two, steps)
        with open_to_write(str(target), [each.netcdf.variable for each in sharing if each.netcdf]) as dataset:
            for each in sharing:
                stored = _to_change(dataset, each)
                for row, begin in enumerate(begins):
                    stored.write(row, value(each, begin))


def _to_change(dataset: netCDF4.Dataset, forcing: Forcing) -> StoredForcing:
    """Return a forcing in a member's copy of its file."""
    assert forcing.netcdf
    # To compute the range anew would be to read all the records at every step.
    if ACTUAL_RANGE in dataset[forcing.netcdf.variable].ncattrs():
        dataset[forcing.netcdf.variable].delncattr(ACTUAL_RANGE)
    return StoredForcing(dataset, without_versions(forcing.netcdf))


def _copy_netcdf(
    target: Path,
    sharing: Sequence[Forcing],
    member: int,
    time: str = "",
    last_two: Sequence[int] = (),
    steps: np.ndarray | None = None,
) -> None:
    """Copy the file that some forcings share, with only a member's own version of any ensemble.

    With `steps`, the copy has the last record once for each, so many spacings later by the variable `time`.
    """
    layouts = [(each, each.netcdf) for each in sharing if each.netcdf]
    if steps is None and all(layout.member_axis is None for _, layout in layouts):
        shutil.copyfile(sharing[0].path, target)
        return
    with netCDF4.Dataset(sharing[0].path) as source:
        cuts: dict[str, int | list[int]] = {
            source[layout.variable].dimensions[layout.member_axis]: version_of(member, each.members)
            for each, layout in layouts
            if layout.member_axis is not None
        }
        if steps is not None:
            cuts[source[time].dimensions[0]] = [last_two[1]] * len(steps)
        with netCDF4.Dataset(target, "w", format=source.data_model) as new:
            copy_cut(source, new, cuts)
            if steps is not None:
                bounds = source[time].group().variables.get(str(getattr(source[time], "bounds", "")))
                for name in [time, *([] if bounds is None else [f"{bounds.group().path}/{bounds.name}"])]:
                    before, last = (np.asarray(source[name][row], float) for row in last_two)
                    new[name][:] = last + np.multiply.outer(steps, last - before)
