"""What estimates.nc and forecasts.nc have in common: axes, variables and attributes as CF 1.8 asks."""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import netCDF4
import numpy as np

import enkf_tasks
from enkf_tasks.clock import EVERYDAY_CALENDAR, Clock
from enkf_tasks.ensemble.templates import add_positions
from enkf_tasks.grids.grid import LATITUDE, LONGITUDE, OTHER, VERTICAL, Axis, Grid
from enkf_tasks.grids.variable import Variable
from enkf_tasks.grids.vertical import direction
from enkf_tasks.plan import Plan
from enkf_tasks.report.wording import method_name
from enkf_tasks.store.folder import RunFolder

# These keys of the config change no result.
_NOT_RECORDED = ("output", "jobs", "dask", "memory", "keep")
_ON_THE_SPHERE = {
    LONGITUDE: {"standard_name": "longitude", "units": "degrees_east", "axis": "X"},
    LATITUDE: {"standard_name": "latitude", "units": "degrees_north", "axis": "Y"},
}


def _described(name: str, attributes: dict[str, Any]) -> dict[str, Any]:
    """Return attributes with a long name and units that UDUNITS knows. Others go to `original_units`."""
    described = {"long_name": name} | attributes
    if given := str(described.pop("units", "")):
        from enkf_tasks.units import standard_spelling

        spelt = standard_spelling(given)
        if spelt:
            described["units"] = spelt
        if spelt != given:
            described["original_units"] = given
    return described


def _axis(axis: Axis) -> Axis:
    if axis.coordinate is None:
        return axis
    attributes = _described(axis.name, axis.attributes | _ON_THE_SPHERE.get(axis.role, {}))
    if axis.role == VERTICAL and not axis.nominal and "units" in attributes:
        down = direction(axis) < 0 or (direction(axis) == 0 and axis.values.min() >= 0)
        attributes = {"positive": "down" if down else "up"} | attributes | {"axis": "Z"}
        if axis.name in ("depth", "height", "altitude"):
            attributes = {"standard_name": axis.name} | attributes
    # CF 1.8 has no unsigned numbers, and none of 64 bits but floats.
    allowed = axis.coordinate.dtype.str[1:] in ("f4", "f8", "i1", "i2", "i4")
    coordinate = axis.coordinate if allowed else axis.coordinate.astype(float)
    return replace(axis, attributes=attributes, coordinate=coordinate)


def time_axis(clock: Clock, cycles: Sequence[int]) -> Axis:
    """Return the axis of these cycles' ends.

    CF has no time without a unit and a date, so plain numbers get nominal ones. UDUNITS and cdo read `Since`
    in either case, but xarray makes dates only of `since`. So it still gives the numbers, as `open_run` does.
    """
    attributes = {"standard_name": "time", "long_name": "end of the cycle", "axis": "T"}
    if clock.calendar:
        attributes |= {"units": clock.units, "calendar": clock.calendar}
    else:
        attributes |= {"units": "days Since 0001-01-01 00:00:00", "calendar": EVERYDAY_CALENDAR}
        attributes["comment"] = "The model's own time, a plain number. The unit and the date are nominal."
    return Axis(
        "time", len(cycles), OTHER, np.array([clock.end(cycle) for cycle in cycles]), attributes=attributes
    )


def axis_order(grid: Grid) -> list[int]:
    """Return the order that cdo and ncview expect: other axes, vertical, y, x. A mesh keeps its own."""
    ranks = {VERTICAL: 1, LONGITUDE: 3, "x": 3}
    return np.argsort(
        [ranks.get(axis.role, 2 if axis.horizontal else 0) for axis in grid.axes], kind="stable"
    ).tolist()


def conventional(variable: Variable) -> Variable:
    """Return the variable as CF wants it described, whatever the user's files left out."""
    axes = tuple(_axis(variable.grid.axes[i]) for i in axis_order(variable.grid))
    grid = replace(variable.grid, axes=axes)
    return replace(variable, grid=grid, attributes=_described(variable.name, variable.attributes))


def define_axes(dataset: netCDF4.Dataset, axes: Sequence[Axis]) -> None:
    for axis in (axis for axis in axes if axis.name not in dataset.dimensions):
        # The first axis of a file is that of its times.
        dataset.createDimension(axis.name, axis.size if dataset.dimensions else None)
        if axis.coordinate is not None:
            coordinate = dataset.createVariable(axis.name, axis.coordinate.dtype.str[1:], (axis.name,))
            coordinate.setncatts(axis.attributes)
            coordinate[:] = axis.coordinate


def define_variable(
    dataset: netCDF4.Dataset, variable: Variable, name: str, meaning: str, chunk: list[int]
) -> Any:
    attributes = variable.attributes | {"long_name": f"{variable.attributes['long_name']}: {meaning}"}
    if name.endswith("spread") and "standard_name" in attributes:
        attributes["standard_name"] = f"{attributes['standard_name'].partition(' ')[0]} standard_error"
    dimensions = (next(iter(dataset.dimensions)), *variable.grid.dimensions)
    stored = dataset.createVariable(name, variable.dtype, dimensions, fill_value=np.nan, chunksizes=chunk)
    # Each write fills whole chunks, and a cache for each variable would only add up.
    stored.set_var_chunk_cache(size=1)
    stored.setncatts(attributes)
    stored.set_auto_maskandscale(False)
    add_positions(dataset, variable, stored)
    return stored


def _without_unset(config: Any) -> Any:
    if not isinstance(config, dict):
        return config
    return {key: _without_unset(value) for key, value in config.items() if value is not None}


def global_attributes(folder: RunFolder, plan: Plan, title: str) -> dict[str, Any]:
    """Return a file's attributes: the usual ones, the user's, and the record of how it was made.

    There is no date, host or path of the results, so that the file is the same bits in every run.
    """
    record, source = folder.read_record(), f"enkf-tasks {enkf_tasks.__version__}"
    config = {key: value for key, value in record["config"].items() if key not in _NOT_RECORDED}
    made = {
        "history": f"Made by {source}",
        "enkf_method": method_name(plan),
        "enkf_members": np.int32(plan.members),
        "enkf_config": json.dumps(_without_unset(config), ensure_ascii=False),
        "enkf_versions": ", ".join(f"{name} {version}" for name, version in record["versions"].items()),
    }
    return {"Conventions": "CF-1.8", "title": title, "source": source} | plan.product.attributes | made
