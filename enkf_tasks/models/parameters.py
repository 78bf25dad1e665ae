"""The initial values of the parameters that are estimated."""

from typing import Any

import netCDF4
import numpy as np

from enkf_tasks.ensemble.encoding import Encoding
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.grid import Grid
from enkf_tasks.grids.matching import Turn, turn_onto, turned
from enkf_tasks.grids.variable import Variable
from enkf_tasks.plan import Parameter, ParameterValue


def _turns(dataset: netCDF4.Dataset, stored: Any, grid: Grid) -> dict[int, Turn]:
    """Return how to reverse or roll each axis of a stored field, so that its coordinates are the grid's."""
    turns = {}
    for axis in (axis for axis in grid.axes if axis.name in stored.dimensions and axis.size > 1):
        own = dataset.variables.get(axis.name)
        if axis.coordinate is None or own is None or own.ndim != 1 or not np.issubdtype(own.dtype, np.number):
            continue
        if not (turn := turn_onto(axis, Encoding.of(own).decode(np.asarray(own[...])))):
            raise EnkfError(
                f"'{stored.name}' in {dataset.filepath()} has other values of the coordinate '{axis.name}'."
                " Put it on the grid of the state."
            )
        turns[stored.dimensions.index(axis.name)] = turn
    return turns


def read_value(value: ParameterValue, grid: Grid) -> np.ndarray:
    """Return a number as it is, or a field from its file, laid out as the grid is."""
    if value.number is not None:
        return np.array(value.number)
    with netCDF4.Dataset(value.path) as dataset:
        stored = dataset[value.variable]
        field = turned(Encoding.of(stored).decode(np.asarray(stored[...])), _turns(dataset, stored, grid))
        order = [stored.dimensions.index(name) for name in grid.dimensions if name in stored.dimensions]
        return np.moveaxis(field, order, range(len(order))).reshape(grid.shape)


def first_values(parameter: Parameter, variable: Variable, draws: np.ndarray, of_truth: bool) -> np.ndarray:
    """Return the members' initial values of a parameter, from `draws` (member, ...) of unit variance."""
    if of_truth and parameter.truth:
        return np.broadcast_to(read_value(parameter.truth, variable.grid), draws.shape)
    mean, sigma = read_value(parameter.mean, variable.grid), parameter.scatter.std
    if mapping := variable.mapping:
        return mapping.inverse(mapping.centre(mean, sigma) + sigma * draws)
    return mean + sigma * draws
