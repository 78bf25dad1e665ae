"""The synthetic observing network of a twin experiment (OSSE)."""

import numpy as np

from enkf_tasks.clock import Clock
from enkf_tasks.config.observations import SourceConfig, SyntheticConfig
from enkf_tasks.errors import EnkfError, some_names
from enkf_tasks.grids.grid import Grid
from enkf_tasks.grids.labels import station_axis
from enkf_tasks.grids.variable import Variable
from enkf_tasks.maths.noise import stream
from enkf_tasks.observations.positions import level_axis, locating_axes
from enkf_tasks.observations.sources import Records
from enkf_tasks.observations.stations import Stations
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


def _cells(key: str, network: SyntheticConfig, grid: Grid, active: np.ndarray, seed: int) -> np.ndarray:
    """Choose the active cells that get a station."""
    chosen = np.zeros(grid.shape, bool)
    chosen[tuple(slice(None, None, network.stride if axis.horizontal else 1) for axis in grid.axes)] = True
    cells = np.flatnonzero(chosen & active & grid.placed)
    if not network.count:
        return cells
    if network.count > len(cells):
        raise EnkfError(
            f"{key}.synthetic.count: there are only {len(cells)} active cells to choose from. Lower it."
        )
    return np.sort(stream(seed, f"stations {key}", 0).choice(cells, network.count, replace=False))


def _names(grid: Grid, cells: np.ndarray) -> np.ndarray | None:
    """Return the names of the cells' stations, if the grid has an axis of names."""
    if not (axis := station_axis(grid)) or axis.labels is None:
        return None
    return np.array(axis.labels.astype(str).tolist())[grid.index_along(grid.axes.index(axis), cells)]


def synthetic_records(
    key: str,
    source: SourceConfig,
    variable: Variable,
    active: np.ndarray,
    clock: Clock,
    seed: int,
    listed: Stations | None,
) -> Records:
    """Lay out fixed stations: the `listed` ones, or else some on active cells.

    Their values are NaN here, and come from the truth later.
    """
    network, grid, understood = source.synthetic, variable.grid, []
    assert network
    if listed:
        _check_size(key, stations := len(listed.known.names), network.per_cycle, clock.cycles)
        places, column = listed.coordinates, listed.column
        names: np.ndarray | None = np.array(listed.known.names)
        distinct = list(dict.fromkeys(listed.known.names))
        which = f"{len(distinct):,} in {listed.known.origin} ({some_names(distinct)})"
        understood.append(f"Stations: {which}{listed.understood}")
    else:
        cells = _cells(key, network, grid, active, seed)
        _check_size(key, stations := len(cells), network.per_cycle, clock.cycles)
        places, column, names = _coordinates(grid, cells), None, _names(grid, cells)
    ends = clock.ends()
    times = np.linspace(ends[:-1], ends[1:], network.per_cycle + 1)[1:].T.ravel()
    count, missing = len(times) * stations, np.zeros(stations, bool)
    for values in places.values() if listed else ():
        missing |= ~np.isfinite(values)
    notes = []
    if names is not None and missing.any():
        nowhere = some_names(names[missing].tolist(), 10)
        notes.append(f"{key}: these stations have no position, and are left out: {nowhere}.")
    return Records(
        np.repeat(times, stations),
        np.full(count, np.nan),
        np.full(count, source.least_error),
        {name: np.tile(values, len(times)) for name, values in places.items()},
        np.tile(missing, len(times)),
        notes=tuple(notes),
        understood=tuple(understood),
        station=None if names is None else np.tile(names, len(times)),
        column=None if column is None else np.tile(column, len(times)),
        relative=np.tile([source.relative_error, 0.0], (count, 1)) if source.relative_error else None,
    )
