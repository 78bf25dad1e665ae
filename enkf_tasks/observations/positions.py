"""The coordinates that place observations on a grid, and their positions for localisation."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from enkf_tasks.grids.grid import OTHER, VERTICAL, Axis, Grid, positions
from enkf_tasks.grids.variable import Variable
from enkf_tasks.observations.window import Window, column_name


def _range_axis(name: str, role: str, values: np.ndarray, attributes: dict[str, str]) -> Axis:
    """Return an axis that only says how far a coordinate runs.

    It has five points, so that no step is long enough to be taken for the seam of the longitudes.
    """
    return Axis(name, 5, role, np.linspace(np.nanmin(values), np.nanmax(values), 5), attributes=attributes)


def level_axis(grid: Grid, axis: Axis) -> Axis:
    """Return the coordinate that places an observation along one of a grid's level axes.

    A nominal axis is not offered as vertical, since a table's `depth` would be taken for its values.
    """
    if grid.terrain and grid.terrain.axis == axis.name:
        depths = np.array([0, np.nanmax(grid.terrain.bottom)])
        return _range_axis("depth", VERTICAL, depths, {"units": "m", "positive": "down"})
    return replace(axis, role=OTHER) if axis.nominal and axis.size > 1 else axis


def locating_axes(grid: Grid) -> tuple[Axis, ...]:
    """Return the coordinates that place an observation on a grid, with their roles, units and ranges."""
    if not (mesh := grid.mesh):
        return tuple(level_axis(grid, axis) for axis in grid.axes)
    across = (
        _range_axis(name, role, *mesh.variables[name])
        for name, role in zip(mesh.names, mesh.roles, strict=True)
    )
    return (*across, *(level_axis(grid, grid.axes[i]) for i in grid.levels))


def _column(window: Window, name: str, rows: np.ndarray) -> np.ndarray:
    known = name in (window.coordinates.dtype.names or ())
    return window.coordinates[name][rows] if known else np.full(rows.sum(), np.nan)


def observed_positions(window: Window, variables: Sequence[Variable]) -> np.ndarray:
    """Return the observations' horizontal positions (m, D), as `grid.positions` defines them.

    They are NaN for observations of a variable that has no position.
    """
    found = np.full((len(window), 0), np.nan)
    for variable in (variable for variable in variables if variable.grid.horizontal):
        rows, grid = window.variable == variable.name, variable.grid
        if grid.mesh:
            names = {role: role for role in grid.mesh.roles}
        else:
            names = {axis.role: column_name(axis) for axis in grid.surface.axes}
        at = positions({role: _column(window, name, rows) for role, name in names.items()})
        if not found.shape[1]:
            found = np.full((len(window), at.shape[1]), np.nan)
        found[rows] = at
    return found


def observed_levels(
    window: Window, variables: Sequence[Variable], signs: Mapping[str, float] | None = None
) -> np.ndarray:
    """Return the observations' vertical coordinates (m,), or NaN where there is none.

    Each is on the vertical axis of the observed variable, multiplied by that axis's entry in `signs`.
    """
    found = np.full(len(window), np.nan)
    for variable in variables:
        rows, grid = window.variable == variable.name, variable.grid
        if grid.vertical is None:
            continue
        axis = grid.axes[grid.vertical]
        if grid.follows_terrain:
            rows[rows] = np.isfinite(_column(window, "depth", rows))
            corners = axis.values[grid.index_along(grid.vertical, window.index[rows])]
            found[rows] = (corners * window.weight[rows]).sum(axis=1)
        else:
            found[rows] = _column(window, column_name(axis), rows)
        found[rows] *= (signs or {}).get(axis.name, 1.0)
    return found
