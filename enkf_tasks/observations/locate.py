"""Placing observations on the grid, with a status for each that cannot be placed."""

import numpy as np

from enkf_tasks.grids.grid import VERTICAL, Axis
from enkf_tasks.grids.interpolation import keep_wet, stencil
from enkf_tasks.grids.variable import Variable
from enkf_tasks.observations.records import Records
from enkf_tasks.observations.window import Compare, Status, Window, column_name, named_columns

_PRESSURE_UNITS = ("pa", "hpa", "mb", "mbar", "millibar", "millibars")


def _from_surface(axis: Axis, x: np.ndarray) -> np.ndarray:
    """Between the surface and the level nearest to it, take that level."""
    values = axis.values
    if axis.role != VERTICAL or axis.attributes.get("units", "").lower() in _PRESSURE_UNITS:
        return x
    nearest = values[np.abs(values).argmin()]
    one_sided = (values > 0).all() or (values < 0).all()
    return np.where(one_sided & (x * nearest >= 0) & (np.abs(x) < abs(nearest)), nearest, x)


def _below_deepest(axis: Axis, x: np.ndarray) -> np.ndarray:
    if axis.role != VERTICAL or axis.attributes.get("units", "").lower() in _PRESSURE_UNITS:
        return np.zeros(len(x), bool)
    if axis.values.max() <= 0:
        return x < axis.values.min()
    named = "depth" in (axis.name + axis.attributes.get("standard_name", "")).lower()
    return (x > axis.values.max()) & (named or axis.attributes.get("positive") == "down")


def locate(
    source: str, records: Records, variable: Variable, wet: np.ndarray, use: Status, compare: Compare
) -> Window:
    grid, count = variable.grid, len(records.time)
    points = [_from_surface(axis, records.coordinates[axis.name]) for axis in grid.axes]
    corners = stencil(grid, points, count)
    operator = keep_wet(corners, wet)
    column = stencil(grid.surface, [points[i] for i in grid.horizontal], count)
    over_water = keep_wet(column, np.asarray(wet.any(axis=grid.levels))).inside
    too_deep = np.zeros(count, bool)
    for axis, x in zip(grid.axes, points, strict=True):
        too_deep |= _below_deepest(axis, x)
    reasons = {
        **records.left_out(),
        Status.OUTSIDE_GRID: ~column.inside | (~corners.inside & ~too_deep),
        Status.ON_LAND: ~over_water,
        Status.BELOW_BOTTOM: ~operator.inside | ~corners.inside,
    }
    status = np.select(list(reasons.values()), list(reasons), use).astype(np.int8)
    return Window(
        source=np.full(count, source),
        variable=np.full(count, variable.name),
        time=records.time,
        value=records.value,
        error=records.error,
        status=status,
        compare=np.full(count, compare, np.int8),
        index=operator.index.astype(np.int64),
        weight=operator.weight,
        coordinates=named_columns({column_name(a): records.coordinates[a.name] for a in grid.axes}, count),
        direct=np.ones(count, bool),
    )
