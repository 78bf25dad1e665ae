"""Where observations are, for the distances of a local analysis."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from enkf_tasks.grids.grid import OTHER, VERTICAL, Axis, Grid, positions
from enkf_tasks.grids.variable import Variable
from enkf_tasks.observations.window import Window, column_name


def _range(name: str, role: str, values: np.ndarray, attributes: dict[str, str]) -> Axis:
    """An axis that only says how far a coordinate runs, in steps too short to be taken for a seam."""
    return Axis(name, 5, role, np.linspace(np.nanmin(values), np.nanmax(values), 5), attributes=attributes)


def level_axis(grid: Grid, axis: Axis) -> Axis:
    """The coordinate that places an observation along one of a grid's level axes.

    A nominal axis is not offered as vertical, since a table's `depth` would be taken for its values.
    """
    if grid.terrain and grid.terrain.axis == axis.name:
        depths = np.array([0, np.nanmax(grid.terrain.bottom)])
        return _range("depth", VERTICAL, depths, {"units": "m", "positive": "down"})
    return replace(axis, role=OTHER) if axis.nominal and axis.size > 1 else axis


def locating_axes(grid: Grid) -> tuple[Axis, ...]:
    """The coordinates that place an observation on a grid: their names, roles, units and ranges."""
    if not (mesh := grid.mesh):
        return tuple(level_axis(grid, axis) for axis in grid.axes)
    across = (
        _range(name, role, *mesh.variables[name]) for name, role in zip(mesh.names, mesh.roles, strict=True)
    )
    return (*across, *(level_axis(grid, grid.axes[i]) for i in grid.levels))


def _column(window: Window, name: str, rows: np.ndarray) -> np.ndarray:
    known = name in (window.coordinates.dtype.names or ())
    return window.coordinates[name][rows] if known else np.full(rows.sum(), np.nan)


def observed_positions(window: Window, variables: Sequence[Variable]) -> np.ndarray:
    """(m, D), as `grid.positions` gives them; NaN for observations of a variable that has none."""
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
    """(m,), on the vertical axis of the observed variable times its sign; NaN where there is none."""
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
