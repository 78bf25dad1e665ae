"""The stations of a twin experiment."""

import numpy as np

from enkf_tasks.clock import Clock
from enkf_tasks.config.sources import SyntheticConfig
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.variable import Variable
from enkf_tasks.maths.streams import stream
from enkf_tasks.observations.records import Records


def lay_out_source(
    key: str,
    network: SyntheticConfig,
    error: float,
    variable: Variable,
    wet: np.ndarray,
    clock: Clock,
    seed: int,
) -> Records:
    """Fixed stations on wet grid points. Their values are NaN here, and come from the truth."""
    grid = variable.grid
    chosen = np.zeros(grid.shape, bool)
    chosen[tuple(slice(None, None, network.stride if axis.horizontal else 1) for axis in grid.axes)] = True
    cells = np.flatnonzero(chosen & wet)
    if network.count:
        if network.count > len(cells):
            raise EnkfError(
                f"{key}.synthetic.count: there are only {len(cells)} wet cells to choose from. Lower it."
            )
        cells = np.sort(stream(seed, f"stations {key}", 0).choice(cells, network.count, replace=False))
    ends = clock.ends()
    times = np.linspace(ends[:-1], ends[1:], network.per_cycle + 1)[1:].T.ravel()
    index = np.unravel_index(cells, grid.shape) if grid.axes else ()
    coordinates = {
        axis.name: np.tile(axis.values[i], len(times)) for axis, i in zip(grid.axes, index, strict=True)
    }
    count = len(times) * len(cells)
    return Records(
        np.repeat(times, len(cells)),
        np.full(count, np.nan),
        np.full(count, error),
        coordinates,
        np.zeros(count, bool),
    )
