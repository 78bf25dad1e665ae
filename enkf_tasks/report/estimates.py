"""estimates.nc: means and spreads over time, as a CF file."""

from collections.abc import Sequence
from dataclasses import replace

import netCDF4

import enkf_tasks
from enkf_tasks.grids.variable import Variable
from enkf_tasks.report import LABELS
from enkf_tasks.settings import MemberFile, Plan
from enkf_tasks.storage.atomic import writing
from enkf_tasks.storage.blocks import cell_blocks
from enkf_tasks.storage.define import add_positions, define
from enkf_tasks.storage.folder import RunFolder
from enkf_tasks.storage.members import Ensemble


def _define(dataset: netCDF4.Dataset, variable: Variable, name: str, meaning: str) -> None:
    attributes = variable.attributes | {
        "long_name": f"{variable.attributes.get('long_name', variable.name)}: {meaning}"
    }
    if name.endswith("spread") and "standard_name" in attributes:
        attributes["standard_name"] += " standard_error"
    stored = define(dataset, replace(variable, attributes=attributes), name, ("time",))
    add_positions(dataset, variable, stored)


def write_estimates(folder: RunFolder, plan: Plan, variables: Sequence[Variable]) -> None:
    clock = plan.clock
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

        def copy(file: MemberFile, row: int, names: dict[str, str]) -> None:
            with Ensemble([file]) as source:
                for variable in physical:
                    for old, new in names.items():
                        stored = replace(variable, name=variable.name + old)
                        for block in cell_blocks(variable.grid, 1):
                            dataset[variable.name + new][(row, *block)] = source.read(stored, block)[0]

        for row in range(clock.cycles):
            cycle = folder.cycle(row + 1)
            for stage in stages:
                copy(
                    MemberFile(str(getattr(cycle, stage).moments)),
                    row,
                    {f"_{k}": f"_{stage}_{k}" for k in ("mean", "spread")},
                )
            if plan.twin:
                copy(cycle.truth_file, row, {"": "_truth"})
