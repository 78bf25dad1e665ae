"""The coordinates that place observations on a grid, and their positions for localisation."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from enkf_tasks.grids.grid import OTHER, VERTICAL, Axis, Grid, positions
from enkf_tasks.grids.variable import Variable
from enkf_tasks.observations.window import Window, column_name
from enkf_tasks.plan import Source


def _range_axis(name: str, role: str, values: np.ndarray, attributes: dict[str, str]) -> Axis:
    """Return an axis that only says how far a coordinate runs.

    It has five points, so that no step is long enough to be taken for the seam of the longitudes.
    """
    return Axis(name, 5, role, np.linspace(np.nanmin(values), np.nanmax(values), 5), attributes=attributes)


def level_axis(grid: Grid, axis: Axis) -> Axis:
    """Return the coordinate that places an observation along one of a grid's level axes.

    A nominal axis is not offered as vertical, since a table's `depth` would be taken for its values. Nor
    is an altitude, since a table's `height` may count from the ground.
    """
    if (terrain := grid.terrain) and terrain.axis == axis.name and terrain.altitudes:
        top = terrain.depth(np.arange(terrain.bottom.size), terrain.downwards[0])
        return _range_axis(terrain.coordinate, OTHER, -np.append(top, terrain.bottom), {"units": "m"})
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
        if not grid.by_level().follows_terrain:
            found[rows] = _column(window, column_name(axis), rows)
        if grid.terrain and grid.follows_terrain:
            between = rows & np.isnan(found)
            between[between] = np.isfinite(_column(window, grid.terrain.coordinate, between))
            corners = axis.values[grid.index_along(grid.vertical, window.index[between])]
            found[between] = (corners * window.weight[between]).sum(axis=1)
        found[rows] *= (signs or {}).get(axis.name, 1.0)
    return found


def _level_note(source: str, axis: Axis, given: np.ndarray) -> str | None:
    """Return a note if the levels that a source has `given` along an axis do not seem to be the grid's."""
    if axis.size == 1 and axis.role == VERTICAL and np.ptp(given) > 0:
        return (
            f"observations.{source}: '{axis.name}' has one level, at {axis.values[0]:g}, and every row is"
            f" compared with it, though they lie from {given.min():g} to {given.max():g}. Choose the rows"
            f" near it with observations.{source}.select, and give the level in observations.{source}.at."
        )
    if axis.coordinate is None and axis.size > 1 and given.min() >= 1 and given.max() == axis.size:
        return (
            f"observations.{source}: the levels along '{axis.name}' are numbered from 0 to {axis.size - 1},"
            f" and the rows' reach {axis.size}. If they count from 1, give '{axis.name}' a coordinate with"
            " those numbers in grid.file."
        )
    return None


def level_notes(
    windows: Sequence[Window], sources: Sequence[Source], variables: Sequence[Variable]
) -> list[str]:
    """Return notes on sources whose levels seem to count from 1, or that put a profile on a single level."""
    grids, notes = {variable.name: variable.grid for variable in variables}, []
    for source in (each for each in sources if each.variable in grids and not each.thickness):
        grid = grids[source.variable]
        for axis in (grid.axes[i] for i in grid.levels):
            if axis.size > 1 and axis.coordinate is not None:
                continue
            given = np.concatenate([_column(w, column_name(axis), w.source == source.name) for w in windows])
            if (known := given[np.isfinite(given)]).size and (note := _level_note(source.name, axis, known)):
                notes.append(note)
    return notes
