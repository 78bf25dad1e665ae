"""NetCDF files of analysis increments, for a program that adds them to its own state."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import netCDF4
import numpy as np

from enkf_tasks.ensemble.members import Access, Ensemble
from enkf_tasks.ensemble.templates import add_positions, define
from enkf_tasks.grids.variable import Variable
from enkf_tasks.parallel.chunks import cell_blocks
from enkf_tasks.plan import MemberFile
from enkf_tasks.store.atomic import writing


def _define(
    dataset: netCDF4.Dataset, variable: Variable, leading: tuple[str, ...] = ()
) -> "netCDF4.Variable":
    """Add a variable's increment. It keeps only the units, as a standard name or a range would be false."""
    attributes = {"long_name": f"analysis increment of {variable.name}"}
    attributes |= {"units": variable.units} if variable.units else {}
    stored = define(dataset, replace(variable, attributes=attributes), variable.name, leading)
    add_positions(dataset, variable, stored)
    return stored


def write_increment(path: Path, variables: Sequence[Variable], increment: Mapping[str, np.ndarray]) -> None:
    """Write one member's increment. It is 0 in masked cells, and for a variable that has none."""
    with netCDF4.Dataset(path, "w") as dataset:
        for variable in variables:
            values = increment[variable.name][0] if variable.name in increment else 0.0
            _define(dataset, variable)[...] = np.nan_to_num(values)


def write_difference(
    path: Path, variables: Sequence[Variable], forecast: MemberFile, analysis: MemberFile, access: Access
) -> None:
    """Write the increments of the members that a file holds, a block of cells at a time."""
    leading = (forecast.dimension,) if forecast.dimension else ()
    with (
        Ensemble([forecast], access=access) as before,
        Ensemble([analysis], access=access) as after,
        writing(path, durable=False) as partial,
        netCDF4.Dataset(partial, "w") as dataset,
    ):
        for name in leading:
            dataset.createDimension(name, forecast.count)
        for variable in variables:
            stored = _define(dataset, variable, leading)
            for block in cell_blocks(variable.grid, forecast.count):
                values = np.nan_to_num(after.read(variable, block) - before.read(variable, block))
                stored[(slice(None), *block) if leading else block or ...] = values if leading else values[0]
