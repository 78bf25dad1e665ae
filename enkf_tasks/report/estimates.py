"""estimates.nc: means and spreads over time, as a CF file."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import netCDF4
import numpy as np

import enkf_tasks
from enkf_tasks.ensemble.define import add_positions
from enkf_tasks.ensemble.members import Ensemble
from enkf_tasks.ensemble.templates import MOMENTS, Template, template_for
from enkf_tasks.grids.grid import Axis, Block
from enkf_tasks.grids.variable import Variable
from enkf_tasks.parallel.chunks import CHUNK_VALUES, cell_blocks
from enkf_tasks.plan import MemberFile, Plan
from enkf_tasks.report import LABELS
from enkf_tasks.report.conventions import axis_order, conventional, time_axis
from enkf_tasks.store.atomic import read_checked, writing
from enkf_tasks.store.folder import MEMBER, RunFolder, batch_name

_MOST_TIMES = 500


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


class _Stage:
    """A file in each cycle's folder. `names` has the suffixes of a variable's name, there and here."""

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
        """Each write takes the library longer than reading a small file does."""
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
        """What was taken, which is of the times from `first` on."""
        parts = [self._at_once()] if self._template else [self._read(str(path)) for path in self._waiting]
        for row, part in enumerate(parts, first):
            for variable, name, block, values in part:
                order = axis_order(variable.grid)
                where = (slice(row, row + len(values)), *(block[i] for i in order))
                dataset[name][where] = values.transpose(0, *(i + 1 for i in order))
        self._waiting = []


def write_estimates(folder: RunFolder, plan: Plan, variables: Sequence[Variable]) -> None:
    present = {"free_run": plan.free_run, "reanalysis": plan.smoother}
    labels = {stage: label for stage, label in LABELS.items() if present.get(stage, True)}
    physical = [variable for variable in variables if not variable.is_noise]
    small = template_for(tuple(physical), MOMENTS, 0)
    stages = [_Stage(f"{s}/moments.nc", {k: f"_{s}{k}" for k in MOMENTS}, physical, small) for s in labels]
    if plan.twin:
        name, whole = f"truth/member_{batch_name(range(1))}.nc", template_for(tuple(variables), ("",), 1)
        stages.append(_Stage(name, {"": "_truth"}, physical, whole))
    with writing(folder.estimates) as partial, netCDF4.Dataset(partial, "w") as dataset:
        source = f"enkf-tasks {enkf_tasks.__version__}"
        described = {"Conventions": "CF-1.8", "title": "Ensemble means and spreads", "source": source}
        # The history has no date, so that the file is the same bits in every run.
        dataset.setncatts(described | {"history": f"Made by {source}"})
        _define_axes(dataset, [time_axis(plan.clock)])
        most = min(_MOST_TIMES, max(CHUNK_VALUES // len(small.blank), 1)) if small else 1
        size = math.ceil(plan.clock.cycles / math.ceil(plan.clock.cycles / most))
        for own, variable in ((each, conventional(each)) for each in physical):
            _define_axes(dataset, variable.grid.axes)
            block = cell_blocks(own.grid, 1)[0]
            chunk = [size, *(block[i].stop for i in axis_order(own.grid))]
            meanings = {f"{s}_{k}": f"{label} {k}" for s, label in labels.items() for k in ("mean", "spread")}
            for suffix, meaning in (meanings | ({"truth": "truth"} if plan.twin else {})).items():
                _define(dataset, variable, f"{variable.name}_{suffix}", meaning, chunk)
        for first in range(0, plan.clock.cycles, size):
            # A cycle's files are read together, since one listing has their checksums.
            for cycle in range(first + 1, min(first + size, plan.clock.cycles) + 1):
                for each in stages:
                    each.take(folder.inside(cycle, each.name))
            for each in stages:
                each.write(dataset, first)
