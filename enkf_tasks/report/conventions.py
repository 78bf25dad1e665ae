"""Variables as the CF conventions (1.8) want them described, whatever the user's files left out."""

from dataclasses import replace
from typing import Any

import numpy as np

from enkf_tasks.clock import EVERYDAY_CALENDAR, Clock
from enkf_tasks.grids.grid import LATITUDE, LONGITUDE, OTHER, VERTICAL, Axis, Grid
from enkf_tasks.grids.variable import Variable
from enkf_tasks.grids.vertical import direction

_ON_THE_SPHERE = {
    LONGITUDE: {"standard_name": "longitude", "units": "degrees_east", "axis": "X"},
    LATITUDE: {"standard_name": "latitude", "units": "degrees_north", "axis": "Y"},
}


def _described(name: str, attributes: dict[str, Any]) -> dict[str, Any]:
    """With a long name, and with units that UDUNITS knows. Other spellings move to `original_units`."""
    described = {"long_name": name} | attributes
    if given := str(described.pop("units", "")):
        from enkf_tasks.units import standard_spelling

        spelt = standard_spelling(given)
        described |= ({"units": spelt} if spelt else {}) | (
            {"original_units": given} if spelt != given else {}
        )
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
    # This version has no unsigned numbers, and none of 64 bits but floats.
    allowed = axis.coordinate.dtype.str[1:] in ("f4", "f8", "i1", "i2", "i4")
    coordinate = axis.coordinate if allowed else axis.coordinate.astype(float)
    return replace(axis, attributes=attributes, coordinate=coordinate)


def time_axis(clock: Clock) -> Axis:
    """CF knows no time without a unit and a date, so plain numbers get nominal ones.

    UDUNITS and cdo read `Since` in any case, and xarray makes dates only of `since`. So it still gives the
    numbers of `cycles`, as `open_run` does.
    """
    attributes = {"standard_name": "time", "long_name": "end of the cycle", "axis": "T"}
    if clock.calendar:
        attributes |= {"units": clock.units, "calendar": clock.calendar}
    else:
        attributes |= {"units": "days Since 0001-01-01 00:00:00", "calendar": EVERYDAY_CALENDAR}
        attributes["comment"] = "The model's own time, a plain number. The unit and the date are nominal."
    return Axis("time", clock.cycles, OTHER, clock.ends()[1:], attributes=attributes)


def axis_order(grid: Grid) -> list[int]:
    """Any other axes, then the vertical, y and x, as cdo and ncview expect. A mesh's own keep their order."""
    ranks = {VERTICAL: 1, LONGITUDE: 3, "x": 3}
    return np.argsort(
        [ranks.get(axis.role, 2 * axis.horizontal) for axis in grid.axes], kind="stable"
    ).tolist()


def conventional(variable: Variable) -> Variable:
    axes = tuple(_axis(variable.grid.axes[i]) for i in axis_order(variable.grid))
    grid = replace(variable.grid, axes=axes)
    return replace(variable, grid=grid, attributes=_described(variable.name, variable.attributes))
