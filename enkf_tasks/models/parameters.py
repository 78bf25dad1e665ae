"""The parameters that are estimated: their initial values, and the files in which a command gets them."""

import shutil
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from enkf_tasks.ensemble.encoding import Encoding
from enkf_tasks.ensemble.templates import define
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.grid import Grid
from enkf_tasks.grids.matching import Turn, turn_onto, turned
from enkf_tasks.grids.variable import Variable
from enkf_tasks.plan import FieldFile, Parameter, ParameterValue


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
    if value.format:
        from enkf_tasks.ensemble.field_files import read_field

        return read_field(value.path, value.format, value.variable, grid)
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


def hand_over(parameter: Variable, values: np.ndarray, file: FieldFile | None, folder: Path) -> float | str:
    """Return a scalar parameter's value; or write a field to a file in the folder, and return its name."""
    if not parameter.grid.axes:
        return float(values)
    if not file:
        with netCDF4.Dataset(folder / f"{parameter.name}.nc", "w") as dataset:
            define(dataset, parameter, parameter.name)[...] = values
        return f"{parameter.name}.nc"
    from enkf_tasks.ensemble.field_files import create_field, put_field

    path = folder / file.name
    path.parent.mkdir(parents=True, exist_ok=True)
    if not file.original:
        create_field(path, file.format, parameter, values)
        return file.name
    # Another parameter may lie in the same file, and have been written already.
    if not path.exists():
        shutil.copyfile(file.original, path)
    put_field(path, file.original, file.format, parameter, values)
    return file.name
