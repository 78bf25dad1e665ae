"""Variables, with their coordinates, in the files that a run writes."""

from typing import Any

import netCDF4
import numpy as np

from enkf_tasks.grids.variable import Variable


def define(dataset: netCDF4.Dataset, variable: Variable, name: str, leading: tuple[str, ...] = ()) -> Any:
    """Add a variable to a new file, with any coordinates that the file still lacks."""
    for axis in variable.grid.axes:
        if axis.name not in dataset.dimensions:
            dataset.createDimension(axis.name, axis.size)
            if axis.coordinate is not None:
                coordinate = dataset.createVariable(axis.name, axis.coordinate.dtype.str[1:], (axis.name,))
                coordinate.setncatts(axis.attributes)
                coordinate[:] = axis.coordinate
    stored = dataset.createVariable(
        name, variable.dtype, leading + variable.grid.dimensions, fill_value=np.nan
    )
    stored.setncatts(variable.attributes)
    stored.set_auto_maskandscale(False)
    return stored


def add_positions(dataset: netCDF4.Dataset, variable: Variable, stored: Any) -> None:
    """Give a defined variable on a mesh its auxiliary coordinates. Member files go without, to save disk."""
    if mesh := variable.grid.mesh:
        stored.coordinates = " ".join(mesh.names)
        for name, (values, attributes) in mesh.variables.items():
            if name not in dataset.variables:
                dimensions = variable.grid.surface.dimensions
                coordinate = dataset.createVariable(name, values.dtype.str[1:], dimensions, fill_value=np.nan)
                coordinate.setncatts(attributes)
                coordinate[:] = values
