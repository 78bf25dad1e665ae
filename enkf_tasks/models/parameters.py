"""The values that parameters start from."""

import netCDF4
import numpy as np

from enkf_tasks.grids.grid import LONGITUDE, Grid, short_way
from enkf_tasks.grids.variable import Variable
from enkf_tasks.settings.fields import Parameter, Value
from enkf_tasks.storage.encoding import Encoding


def read_value(value: Value, grid: Grid) -> np.ndarray:
    """A number as it is, and a field with its axes in the grid's order and direction."""
    if value.number is not None:
        return np.array(value.number)
    with netCDF4.Dataset(value.path) as dataset:
        stored = dataset[value.variable]
        field = Encoding.of(stored).decode(np.asarray(stored[...]))
        for axis in (axis for axis in grid.axes if axis.name in stored.dimensions):
            if axis.coordinate is not None and axis.name in dataset.variables:
                apart = np.ravel(dataset[axis.name][...])[[0, -1]] - axis.values[0]
                first, last = np.abs(short_way(apart) if axis.role == LONGITUDE else apart)
                if last < first - 1e-3 * np.abs(np.diff(axis.values[:2])).sum():
                    field = np.flip(field, stored.dimensions.index(axis.name))
        order = [stored.dimensions.index(name) for name in grid.dimensions if name in stored.dimensions]
        return np.moveaxis(field, order, range(len(order))).reshape(grid.shape)


def first_values(parameter: Parameter, variable: Variable, draws: np.ndarray, of_truth: bool) -> np.ndarray:
    """`draws` have unit variance, and the member first."""
    if of_truth and parameter.truth:
        return np.broadcast_to(read_value(parameter.truth, variable.grid), draws.shape)
    mean, sigma = read_value(parameter.mean, variable.grid), parameter.scatter.std
    if mapping := variable.mapping:
        return mapping.inverse(mapping.centre(mean, sigma) + sigma * draws)
    return mean + sigma * draws
