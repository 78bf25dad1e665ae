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
