"""Placing observations on the grid, with a status for each that cannot be placed."""

import math

import numpy as np

from enkf_tasks.grids.grid import VERTICAL, Axis, Grid, Terrain
from enkf_tasks.grids.interpolation import EDGE, Stencil, bracket, keep_active
from enkf_tasks.grids.mesh_interpolation import columns_around
from enkf_tasks.grids.variable import Variable
from enkf_tasks.grids.vertical import direction, is_air_pressure
from enkf_tasks.observations.positions import level_axis, locating_axes
from enkf_tasks.observations.sources import Records
from enkf_tasks.observations.window import Compare, Status, Window, column_name, named_columns


def _snap_to_top_level(axis: Axis, x: np.ndarray) -> np.ndarray:
    """Move points that lie between the surface and the level nearest to it onto that level."""
    values = axis.values
    if axis.role != VERTICAL or is_air_pressure(axis):
        return x
    nearest = values[np.abs(values).argmin()]
    one_sided = (values > 0).all() or (values < 0).all()
    return np.where(one_sided & (x * nearest >= 0) & (np.abs(x) < abs(nearest)), nearest, x)


def _below_deepest(axis: Axis, x: np.ndarray) -> np.ndarray:
    if axis.role != VERTICAL or is_air_pressure(axis):
        return np.zeros(len(x), bool)
    if axis.values.max() <= 0:
        return x < axis.values.min()
    return (x > axis.values.max()) & (direction(axis) < 0)


def _in_terrain(terrain: Terrain, columns: Stencil, depth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the two levels around a depth in each of its columns, and their weights, as (n, columns, 2).

    The outermost levels serve up to the surface and down to the bottom. A column that ends above the depth
    gets no weight.
    """
    downwards, depth = terrain.downwards, depth[:, None]
    above = np.zeros(columns.index.shape, np.intp)
    for level in downwards[1:-1]:
        above += terrain.depth(columns.index, level) <= depth
    levels = downwards[np.stack([above, np.minimum(above + 1, len(downwards) - 1)], axis=-1)]
    upper, lower = (terrain.depth(columns.index, levels[..., i]) for i in range(2))
    share = np.divide(depth - upper, lower - upper, out=np.zeros(upper.shape), where=lower > upper)
    share = np.clip(np.nan_to_num(share), 0, 1)
    bottom = terrain.bottom.ravel()[columns.index]
    reaches = depth <= bottom * (1 + np.sign(bottom) * EDGE**2)
    return levels, np.stack([1 - share, share], axis=-1) * reaches[..., None]


def _top(terrain: Terrain, columns: Stencil, upper: np.ndarray) -> np.ndarray:
    """Return the least depth that is inside the grid: the sea's surface, or the highest level in the air."""
    if not terrain.altitudes:
        return np.fmin(terrain.depth(columns.index, upper), 0).min(axis=1)
    highest = np.nansum(terrain.depth(columns.index, terrain.downwards[0]) * columns.weight, axis=1)
    return highest - EDGE**2 * np.abs(highest)


def _cells_in_columns(grid: Grid, columns: Stencil, at: dict[str, np.ndarray]) -> tuple[Stencil, np.ndarray]:
    """Return the cells around points, given their columns, and which points lie below the deepest level."""
    count = len(columns.index)
    strides = [math.prod(grid.shape[i + 1 :]) for i in range(len(grid.axes))]
    index = np.zeros_like(columns.index)
    for k, i in enumerate(grid.horizontal):
        index += strides[i] * grid.surface.index_along(k, columns.index)
    # Both are shaped (points, columns, cells in each column).
    index, weight = index[..., None], columns.weight[..., None]
    inside, too_deep = np.ones(count, bool), np.zeros(count, bool)
    for i in grid.levels:
        axis = grid.axes[i]
        x = at[level_axis(grid, axis).name]
        if grid.terrain and grid.terrain.axis == axis.name:
            x = -x if grid.terrain.altitudes else x
            levels, shares = _in_terrain(grid.terrain, columns, x)
            inside &= x >= _top(grid.terrain, columns, levels[..., 0])
        else:
            x = _snap_to_top_level(axis, x)
            along = bracket(axis, x)
            levels, shares = along.index[:, None], along.weight[:, None]
            inside &= along.inside
            too_deep |= _below_deepest(axis, x)
        shape = (*index.shape[:2], index.shape[2] * levels.shape[2])
        index = (index[..., None] + strides[i] * levels[:, :, None]).reshape(shape)
        weight = (weight[..., None] * shares[:, :, None]).reshape(shape)
    shape = (count, math.prod(index.shape[1:]))
    return Stencil(index.reshape(shape), weight.reshape(shape), inside), too_deep


def _by_name(around: Stencil, records: Records, grid: Grid, at: dict[str, np.ndarray]) -> Stencil:
    """Give all the weight to the column of a mesh that a record names, even if others share its position."""
    if records.column is None or not (mesh := grid.mesh) or mesh.x.ndim != 1:
        return around
    column = np.minimum(records.column, len(mesh.x) - 1)
    # An operator may place the records on another mesh than the one that their names refer to.
    named = (column >= 0) & (mesh.x[column] == at[mesh.roles[0]]) & (mesh.y[column] == at[mesh.roles[1]])
    index = np.where(named[:, None], column[:, None], around.index)
    weight = np.where(named[:, None], np.arange(index.shape[1]) == 0, around.weight)
    return Stencil(index, weight, around.inside | named)


def locate(
    source: str, records: Records, variable: Variable, active: np.ndarray, use: Status, compare: Compare
) -> Window:
    """Find the active cells around each record. Those that can be placed get the status `use`."""
    grid, count = variable.grid, len(records.time)
    axes, active = locating_axes(grid), np.asarray(active & grid.placed)
    active_columns = np.asarray(active.any(axis=grid.levels))
    at = {axis.role: records.coordinates[axis.name] for axis in axes if axis.horizontal}
    column = _by_name(columns_around(grid.surface, at, count, active_columns), records, grid, at)
    corners, too_deep = _cells_in_columns(grid, column, records.coordinates)
    operator = keep_active(corners, active)
    in_active_column = keep_active(column, active_columns).inside
    reasons = {
        **records.left_out(),
        Status.OUTSIDE_GRID: ~column.inside | (~corners.inside & ~too_deep),
        Status.ON_LAND: ~in_active_column,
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
        coordinates=named_columns({column_name(a): records.coordinates[a.name] for a in axes}, count),
        direct=np.ones(count, bool),
        station=np.empty(0, "U1") if records.station is None else records.station,
        relative=np.empty((0, 0)) if records.relative is None else records.relative,
    )
