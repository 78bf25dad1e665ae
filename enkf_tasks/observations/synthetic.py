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
from enkf_tasks.observations.window import MAX_PER_CYCLE
from enkf_tasks.readers.interface import MAX_ROWS

# A station may report once a second through a cycle of a day.
MAX_REPORTS = 100_000


def _check_size(key: str, stations: int, reports: int, cycles: int) -> None:
    """Refuse a network that is too large, before its rows take up any memory."""
    if reports > MAX_REPORTS:
        raise EnkfError(
            f"{key}.synthetic.per_cycle: {reports:,} is over the limit of {MAX_REPORTS:,}. Lower it."
        )
    for rows, limit, span in (
        (stations * reports, MAX_PER_CYCLE, "a cycle"),
        (stations * reports * cycles, MAX_ROWS, "the run"),
    ):
        if rows > limit:
            raise EnkfError(
                f"{key}.synthetic: {stations:,} stations would make {rows:,} observations in {span}, and the"
                f" limit is {limit:,}. Lower `count` or `per_cycle`, or raise `stride`."
            )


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
    _check_size(key, len(cells), network.per_cycle, clock.cycles)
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
