"""The parameters that are estimated: their initial values, and the files in which a command gets them."""

import shutil
from collections.abc import Sequence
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
from enkf_tasks.maths.transforms import UniformTransform
from enkf_tasks.models.random_fields import Size, maker_of
from enkf_tasks.plan import FieldFile, Parameter, ParameterValue, Zones
from enkf_tasks.store.folder import RunFolder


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


def laid_out(dataset: netCDF4.Dataset, stored: Any, grid: Grid, part: Any = ...) -> np.ndarray:
    """Return a NetCDF variable laid out as the grid is. `part` may slice one record from it."""
    field = turned(Encoding.of(stored).decode(np.asarray(stored[part])), _turns(dataset, stored, grid))
    order = [stored.dimensions.index(name) for name in grid.dimensions if name in stored.dimensions]
    return np.moveaxis(field, order, range(len(order))).reshape(grid.shape)


def read_value(value: ParameterValue, grid: Grid) -> np.ndarray:
    """Return a number as it is, or a field from its file, laid out as the grid is."""
    if value.number is not None:
        return np.array(value.number)
    if value.format:
        from enkf_tasks.ensemble.field_files import read_field

        return read_field(value.path, value.format, value.variable, grid)
    with netCDF4.Dataset(value.path) as dataset:
        return laid_out(dataset, dataset[value.variable], grid)


def _from_normal(
    variable: Variable, mean: np.ndarray, sigma: float | np.ndarray, draws: np.ndarray
) -> np.ndarray:
    """Turn standard normal draws into values of the prior. `sigma` is their spread after any transform."""
    if isinstance(mapping := variable.mapping, UniformTransform):
        return mapping.inverse(draws)
    if mapping:
        # The logit has one sigma for all active cells.
        centre = mapping.centre(mean, sigma if mapping.upper is None else np.max(sigma))
        return mapping.inverse(centre + sigma * draws)
    return mean + sigma * draws


def _in_zones(zones: Zones, variable: Variable, streams: Sequence[np.random.Generator]) -> np.ndarray:
    """Return fields (member, ...) that have one random value in each zone."""
    values = np.stack([each.standard_normal(len(zones.numbers)) for each in streams])
    for zone, (mean, sigma) in enumerate(zip(zones.means, zones.sigmas, strict=True)):
        values[:, zone] = _from_normal(variable, np.array(mean), sigma, values[:, zone])
    if isinstance(variable.mapping, UniformTransform):
        values = variable.mapping.inverse(values)
    # A masked cell may hold any number, or none.
    index = np.searchsorted(zones.numbers, read_value(zones.map, variable.grid))
    return values[:, np.minimum(index, len(zones.numbers) - 1)]


def first_values(
    parameter: Parameter,
    variable: Variable,
    members: range,
    streams: Sequence[np.random.Generator],
    folder: RunFolder,
    of_truth: bool,
) -> np.ndarray:
    """Return the initial values (member, ...) of a parameter. Each member has one of the random `streams`."""
    grid = variable.grid
    if of_truth and parameter.truth:
        values = np.broadcast_to(read_value(parameter.truth, grid), (len(members), *grid.shape))
    elif parameter.members:
        values = np.array(parameter.members[members.start - 1 : members.stop - 1])
    elif parameter.zones:
        values = _in_zones(parameter.zones, variable, streams)
    else:
        maker, sigma = maker_of(parameter.scatter, grid, folder), Size.of(parameter.scatter, folder).std
        draws = np.stack([maker.draw(each) for each in streams])
        values = _from_normal(variable, read_value(parameter.mean, grid), sigma, draws)
    for mask in parameter.masks:
        values = np.where(np.isnan(read_value(mask, grid)), np.nan, values)
    return values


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
