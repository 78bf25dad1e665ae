"""estimates.nc: means and spreads over time, as a CF file."""

from collections.abc import Sequence
from dataclasses import replace

import netCDF4
import numpy as np

import enkf_tasks
from enkf_tasks.grids.variable import Variable
from enkf_tasks.report import LABELS
from enkf_tasks.settings import MemberFile, Plan
from enkf_tasks.storage.atomic import writing
from enkf_tasks.storage.blocks import BLOCK_VALUES, cell_blocks
from enkf_tasks.storage.define import add_positions, define
from enkf_tasks.storage.folder import RunFolder
from enkf_tasks.storage.members import Ensemble
from enkf_tasks.storage.templates import MOMENTS, template_for

_MOST_TIMES = 500


def _define(dataset: netCDF4.Dataset, variable: Variable, name: str, meaning: str) -> None:
    attributes = variable.attributes | {
        "long_name": f"{variable.attributes.get('long_name', variable.name)}: {meaning}"
    }
    if name.endswith("spread") and "standard_name" in attributes:
        attributes["standard_name"] += " standard_error"
    stored = define(dataset, replace(variable, attributes=attributes), name, ("time",))
    add_positions(dataset, variable, stored)


def _copy(
    files: Sequence[MemberFile],
    dataset: netCDF4.Dataset,
    variables: Sequence[Variable],
    names: dict[str, str],
) -> None:
    """A file for each time. `names` has the suffixes of a variable's name, there and here."""
    pieces = [
        (replace(variable, name=variable.name + old), block, dataset[variable.name + new])
        for variable in variables
        for old, new in names.items()
        for block in cell_blocks(variable.grid, 1)
    ]
    # Each write takes the library longer than reading a small file does, so many times are written at once.
    size = min(_MOST_TIMES, BLOCK_VALUES // (len(names) * sum(variable.grid.size for variable in variables)))
    for first in range(0, len(files), max(size, 1)):
        if size <= 1:
            with Ensemble([files[first]]) as source:
                for variable, block, target in pieces:
                    target[(first, *block)] = source.read(variable, block)[0]
            continue
        rows = []
        for file in files[first : first + size]:
            with Ensemble([file]) as source:
                rows.append([source.read(variable, block) for variable, block, _ in pieces])
        for (_, block, target), values in zip(pieces, zip(*rows, strict=True), strict=True):
            target[(slice(first, first + len(rows)), *block)] = np.concatenate(values)


def write_estimates(folder: RunFolder, plan: Plan, variables: Sequence[Variable]) -> None:
    clock, cycles = plan.clock, range(1, plan.clock.cycles + 1)
    present = {"free_run": plan.free_run, "reanalysis": plan.smoother}
    stages = [stage for stage in LABELS if present.get(stage, True)]
    physical = [variable for variable in variables if not variable.is_noise]
    with writing(folder.estimates) as partial, netCDF4.Dataset(partial, "w") as dataset:
        dataset.setncatts(
            {
                "Conventions": "CF-1.8",
                "title": "Ensemble means and spreads",
                "source": f"enkf-tasks {enkf_tasks.__version__}",
            }
        )
        dataset.createDimension("time", clock.cycles)
        time = dataset.createVariable("time", "f8", ("time",))
        dated = (
            {"standard_name": "time", "units": clock.units, "calendar": clock.calendar}
            if clock.calendar
            else {"units": "1"}
        )
        time.setncatts({"long_name": "end of the cycle", "axis": "T", **dated})
        time[:] = clock.ends()[1:]
        for variable in physical:
            for stage in stages:
                for kind in ("mean", "spread"):
                    _define(dataset, variable, f"{variable.name}_{stage}_{kind}", f"{LABELS[stage]} {kind}")
            if plan.twin:
                _define(dataset, variable, f"{variable.name}_truth", "truth")
        for stage in stages:
            names = {kind: f"_{stage}{kind}" for kind in MOMENTS}
            files = [MemberFile(folder.inside(k, f"{stage}/moments.nc")) for k in cycles]
            template_for(tuple(physical), MOMENTS, 0)
            _copy(files, dataset, physical, names)
        if plan.twin:
            template_for(tuple(variables), ("",), 1)
            _copy([folder.cycle(k).truth_file for k in cycles], dataset, physical, {"": "_truth"})
