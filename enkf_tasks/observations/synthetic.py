"""The synthetic observing network of a twin experiment (OSSE)."""

import numpy as np

from enkf_tasks.clock import Clock
from enkf_tasks.config.observations import SyntheticConfig
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.grid import Grid
from enkf_tasks.grids.variable import Variable
from enkf_tasks.maths.noise import stream
from enkf_tasks.observations.positions import level_axis, locating_axes
from enkf_tasks.observations.sources import Records


def _coordinates(grid: Grid, cells: np.ndarray) -> dict[str, np.ndarray]:
    """Return the coordinates that a table would give for observations of these cells."""
    by_role = grid.coordinates(cells)
    found = {axis.name: by_role[axis.role] for axis in locating_axes(grid) if axis.horizontal}
    for i in grid.levels:
        axis, level = grid.axes[i], grid.index_along(i, cells)
        if grid.terrain and grid.terrain.axis == axis.name:
            found[level_axis(grid, axis).name] = grid.terrain.depth(grid.columns_of(cells), level)
        else:
            found[axis.name] = axis.values[level]
    return found


def synthetic_records(
    key: str,
    network: SyntheticConfig,
    error: float,
    variable: Variable,
    active: np.ndarray,
    clock: Clock,
    seed: int,
) -> Records:
    """Lay out fixed stations on active cells. Their values are NaN here, and come from the truth later."""
    grid = variable.grid
    chosen = np.zeros(grid.shape, bool)
    chosen[tuple(slice(None, None, network.stride if axis.horizontal else 1) for axis in grid.axes)] = True
    cells = np.flatnonzero(chosen & active & grid.placed)
    if network.count:
        if network.count > len(cells):
            raise EnkfError(
                f"{key}.synthetic.count: there are only {len(cells)} active cells to choose from. Lower it."
            )
        cells = np.sort(stream(seed, f"stations {key}", 0).choice(cells, network.count, replace=False))
    ends = clock.ends()
    times = np.linspace(ends[:-1], ends[1:], network.per_cycle + 1)[1:].T.ravel()
    coordinates = {name: np.tile(values, len(times)) for name, values in _coordinates(grid, cells).items()}
    count = len(times) * len(cells)
    return Records(
        np.repeat(times, len(cells)),
        np.full(count, np.nan),
        np.full(count, error),
        coordinates,
        np.zeros(count, bool),
    )
