"""estimates.nc: the means and spreads of all cycles in one file, which follows the CF conventions 1.8."""

import math
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

import enkf_tasks
from enkf_tasks.clock import EVERYDAY_CALENDAR, Clock
from enkf_tasks.ensemble.members import Ensemble
from enkf_tasks.ensemble.templates import MOMENTS, Template, add_positions, template_for
from enkf_tasks.grids.grid import LATITUDE, LONGITUDE, OTHER, VERTICAL, Axis, Block, Grid
from enkf_tasks.grids.variable import Variable
from enkf_tasks.grids.vertical import direction
from enkf_tasks.parallel.chunks import CHUNK_VALUES, cell_blocks
from enkf_tasks.plan import MemberFile, Plan
from enkf_tasks.report.evidence import Evidence
from enkf_tasks.report.wording import STAGES
from enkf_tasks.store.atomic import writing
from enkf_tasks.store.folder import MEMBER, RunFolder, batch_name
from enkf_tasks.store.integrity import is_cut_short
from enkf_tasks.store.leftovers import report_folder_prefix
from enkf_tasks.store.reading import read_checked

_MOST_TIMES = 500
_ON_THE_SPHERE = {
    LONGITUDE: {"standard_name": "longitude", "units": "degrees_east", "axis": "X"},
    LATITUDE: {"standard_name": "latitude", "units": "degrees_north", "axis": "Y"},
}


def _described(name: str, attributes: dict[str, Any]) -> dict[str, Any]:
    """Return attributes with a long name and units that UDUNITS knows. Others go to `original_units`."""
    described = {"long_name": name} | attributes
    if given := str(described.pop("units", "")):
        from enkf_tasks.units import standard_spelling

        spelt = standard_spelling(given)
        if spelt:
            described["units"] = spelt
        if spelt != given:
            described["original_units"] = given
    return described


def _axis(axis: Axis) -> Axis:
    if axis.coordinate is None:
        return axis
    attributes = _described(axis.name, axis.attributes | _ON_THE_SPHERE.get(axis.role, {}))
    if axis.role == VERTICAL and not axis.nominal and "units" in attributes:
        down = direction(axis) < 0 or (direction(axis) == 0 and axis.values.min() >= 0)
        attributes = {"positive": "down" if down else "up"} | attributes | {"axis": "Z"}
        if axis.name in ("depth", "height", "altitude"):
            attributes = {"standard_name": axis.name} | attributes
    # CF 1.8 has no unsigned numbers, and none of 64 bits but floats.
    allowed = axis.coordinate.dtype.str[1:] in ("f4", "f8", "i1", "i2", "i4")
    coordinate = axis.coordinate if allowed else axis.coordinate.astype(float)
    return replace(axis, attributes=attributes, coordinate=coordinate)


def _time_axis(clock: Clock, rows: range) -> Axis:
    """Return the axis of the cycles' ends.

    CF has no time without a unit and a date, so plain numbers get nominal ones. UDUNITS and cdo read `Since`
    in either case, but xarray makes dates only of `since`. So it still gives the numbers, as `open_run` does.
    """
    attributes = {"standard_name": "time", "long_name": "end of the cycle", "axis": "T"}
    if clock.calendar:
        attributes |= {"units": clock.units, "calendar": clock.calendar}
    else:
        attributes |= {"units": "days Since 0001-01-01 00:00:00", "calendar": EVERYDAY_CALENDAR}
        attributes["comment"] = "The model's own time, a plain number. The unit and the date are nominal."
    return Axis(
        "time", len(rows), OTHER, np.array([clock.end(row + 1) for row in rows]), attributes=attributes
    )


def _axis_order(grid: Grid) -> list[int]:
    """Return the order that cdo and ncview expect: other axes, vertical, y, x. A mesh keeps its own."""
    ranks = {VERTICAL: 1, LONGITUDE: 3, "x": 3}
    return np.argsort(
        [ranks.get(axis.role, 2 if axis.horizontal else 0) for axis in grid.axes], kind="stable"
    ).tolist()


def _conventional(variable: Variable) -> Variable:
    """Return the variable as CF wants it described, whatever the user's files left out."""
    axes = tuple(_axis(variable.grid.axes[i]) for i in _axis_order(variable.grid))
    grid = replace(variable.grid, axes=axes)
    return replace(variable, grid=grid, attributes=_described(variable.name, variable.attributes))


def _define_axes(dataset: netCDF4.Dataset, axes: Sequence[Axis]) -> None:
    for axis in (axis for axis in axes if axis.name not in dataset.dimensions):
        dataset.createDimension(axis.name, None if axis.name == "time" else axis.size)
        if axis.coordinate is not None:
            coordinate = dataset.createVariable(axis.name, axis.coordinate.dtype.str[1:], (axis.name,))
            coordinate.setncatts(axis.attributes)
            coordinate[:] = axis.coordinate


def _define(dataset: netCDF4.Dataset, variable: Variable, name: str, meaning: str, chunk: list[int]) -> None:
    attributes = variable.attributes | {"long_name": f"{variable.attributes['long_name']}: {meaning}"}
    if name.endswith("spread") and "standard_name" in attributes:
        attributes["standard_name"] = f"{attributes['standard_name'].partition(' ')[0]} standard_error"
    dimensions = ("time", *variable.grid.dimensions)
    stored = dataset.createVariable(name, variable.dtype, dimensions, fill_value=np.nan, chunksizes=chunk)
    # Each write fills whole chunks, and a cache for each variable would only add up.
    stored.set_var_chunk_cache(size=1)
    stored.setncatts(attributes)
    stored.set_auto_maskandscale(False)
    add_positions(dataset, variable, stored)


class _Gatherer:
    """Copies a file that each cycle has into estimates.nc.

    `names` maps the suffixes of a variable's name in that file to those in estimates.nc.
    """

    def __init__(
        self, name: str, names: dict[str, str], variables: Sequence[Variable], template: Template | None
    ) -> None:
        self.name, self._template = name, template
        self._dimension = None if "" not in names else MEMBER
        self._pieces = [
            (replace(v, name=v.name + old), v.name + new) for v in variables for old, new in names.items()
        ]
        self._waiting: list[bytes | str] = []

    def take(self, path: str) -> None:
        data = read_checked(path) if self._template else None
        self._waiting.append(data if data and self._template and self._template.fits(data) else path)

    def _read(self, path: str) -> Iterator[tuple[Variable, str, Block, np.ndarray]]:
        with Ensemble([MemberFile(path, 1, self._dimension)]) as source:
            for variable, name in self._pieces:
                for block in cell_blocks(variable.grid, 1):
                    yield variable, name, block, source.read(variable, block)

    def _at_once(self) -> Iterator[tuple[Variable, str, Block, np.ndarray]]:
        """Yield all the waiting times as one block, since a write takes longer than reading a small file."""
        assert self._template
        others = {
            row: list(self._read(each)) for row, each in enumerate(self._waiting) if isinstance(each, str)
        }
        for number, (variable, name) in enumerate(self._pieces):
            place, shape = self._template.places[variable.name], (len(self._waiting), *variable.grid.shape)
            start, stop = place.offset, place.end
            files = (each if isinstance(each, bytes) else self._template.blank for each in self._waiting)
            values = np.frombuffer(
                bytearray().join([data[start:stop] for data in files]), place.dtype
            ).reshape(shape)
            for row, pieces in others.items():
                values[row] = pieces[number][-1][0]
            yield variable, name, variable.grid.whole, values

    def write(self, dataset: netCDF4.Dataset, first: int) -> None:
        """Write the files that were taken, as the times from `first` on."""
        parts = [self._at_once()] if self._template else [self._read(str(path)) for path in self._waiting]
        for row, part in enumerate(parts, first):
            for variable, name, block, values in part:
                order = _axis_order(variable.grid)
                where = (slice(row, row + len(values)), *(block[i] for i in order))
                dataset[name][where] = values.transpose(0, *(i + 1 for i in order))
        self._waiting = []


def _write(
    path: Path, folder: RunFolder, plan: Plan, variables: Sequence[Variable], rows: range, only: str | None
) -> None:
    """Write the cycles that are `rows` when counted from 0. Of a large state, write `only` that variable."""
    present = [*(run.name for run in plan.member_runs()), "analysis"]
    if plan.smoother:
        present.append("reanalysis")
    labels = {key: stage.label for key, stage in STAGES.items() if key in present}
    physical = [variable for variable in variables if not variable.is_noise]
    small = template_for(tuple(physical), MOMENTS, 0)
    if only and not small:
        physical = [variable for variable in physical if variable.name == only]
    stages = [_Gatherer(f"{s}/moments.nc", {k: f"_{s}{k}" for k in MOMENTS}, physical, small) for s in labels]
    if plan.twin:
        name, whole = f"truth/member_{batch_name(range(1))}.nc", template_for(tuple(variables), ("",), 1)
        stages.append(_Gatherer(name, {"": "_truth"}, physical, whole))
    with writing(path) as partial, netCDF4.Dataset(partial, "w") as dataset:
        source = f"enkf-tasks {enkf_tasks.__version__}"
        described = {"Conventions": "CF-1.8", "title": "Ensemble means and spreads", "source": source}
        # The history has no date, so that the file is the same bits in every run.
        dataset.setncatts(described | {"history": f"Made by {source}"})
        _define_axes(dataset, [_time_axis(plan.clock, rows)])
        most = min(_MOST_TIMES, max(CHUNK_VALUES // len(small.blank), 1)) if small else 1
        size = math.ceil(len(rows) / math.ceil(len(rows) / most))
        for own, variable in ((each, _conventional(each)) for each in physical):
            _define_axes(dataset, variable.grid.axes)
            block = cell_blocks(own.grid, 1)[0]
            chunk = [size, *(block[i].stop for i in _axis_order(own.grid))]
            meanings = {f"{s}_{k}": f"{label} {k}" for s, label in labels.items() for k in ("mean", "spread")}
            for suffix, meaning in (meanings | ({"truth": "truth"} if plan.twin else {})).items():
                _define(dataset, variable, f"{variable.name}_{suffix}", meaning, chunk)
        for first in range(0, len(rows), size):
            # A cycle's files are read together, since one listing has their checksums.
            for row in rows[first : first + size]:
                for each in stages:
                    each.take(folder.inside(row + 1, each.name))
            for each in stages:
                each.write(dataset, first)


def write_estimates(folder: RunFolder, plan: Plan, variables: Sequence[Variable]) -> None:
    _write(folder.estimates, folder, plan, variables, range(plan.clock.cycles), None)


@dataclass(frozen=True)
class Estimates:
    """An open file of estimates, which holds the cycles that are `rows` when counted from 0.

    A `kind` is the end of a name in the file, such as analysis_mean or truth.
    """

    dataset: netCDF4.Dataset
    rows: range

    def has(self, variable: Variable, kind: str) -> bool:
        return f"{variable.name}_{kind}" in self.dataset.variables

    def read(
        self, variable: Variable, kind: str, rows: range, selection: Mapping[str, slice | int]
    ) -> np.ndarray:
        """Return values as (rows, ...), with the sliced dimensions in the order of `selection`."""
        stored = self.dataset[f"{variable.name}_{kind}"]
        stored.set_auto_maskandscale(False)
        stored.set_var_chunk_cache(size=2**20)
        times, own = slice(rows.start - self.rows.start, rows.stop - self.rows.start), stored.dimensions[1:]
        sliced = [name for name in own if isinstance(selection[name], slice)]
        values = np.asarray(stored[(times, *(selection[name] for name in own))], float)
        return values.transpose(0, *(1 + sliced.index(name) for name in selection if name in sliced))


@contextmanager
def open_estimates(
    evidence: Evidence, rows: range | None = None, only: str | None = None, scratch: Path | None = None
) -> Iterator[Estimates]:
    """Open a run's estimates.nc. If the run has none that is whole, gather a temporary one under `scratch`.

    A temporary file holds the `rows`, by default all, and may lack the variables other than `only`. It has a
    reanalysis only if that is complete.
    """
    folder, plan = evidence.folder, evidence.plan
    with ExitStack() as stack:
        # The summary is written after the estimates, so a run that has both has finished writing them.
        written = folder.summary.exists() and folder.estimates.exists() and evidence.complete
        if written and not is_cut_short(folder.estimates):
            path, rows = folder.estimates, range(plan.clock.cycles)
        else:
            home = stack.enter_context(
                tempfile.TemporaryDirectory(prefix=report_folder_prefix(), dir=scratch)
            )
            path, rows = Path(home, folder.estimates.name), rows or range(evidence.cycles)
            so_far = plan if evidence.complete else replace(plan, smoother=None)
            _write(path, folder, so_far, evidence.layout, rows, only)
        yield Estimates(stack.enter_context(netCDF4.Dataset(path)), rows)
