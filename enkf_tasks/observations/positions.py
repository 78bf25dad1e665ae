"""Where observations are, for the distances of a local analysis."""

from collections.abc import Sequence

import numpy as np

from enkf_tasks.grids.grid import Axis, Grid, positions
from enkf_tasks.grids.variable import Variable
from enkf_tasks.observations.window import Window, column_name


def locating_axes(grid: Grid) -> tuple[Axis, ...]:
    """The coordinates that place an observation on a grid: their names, roles, units and ranges."""
    return grid.axes


def observed_positions(window: Window, variables: Sequence[Variable]) -> np.ndarray:
    """(m, D), as `grid.positions` gives them; NaN for observations of a variable that has none."""
    found = np.full((len(window), 0), np.nan)
    for variable in (variable for variable in variables if variable.grid.horizontal):
        rows = window.variable == variable.name
        axes = variable.grid.surface.axes
        at = positions(
            {a.role: window.coordinates[column_name(a)][rows] if rows.any() else np.empty(0) for a in axes}
        )
        if not found.shape[1]:
            found = np.full((len(window), at.shape[1]), np.nan)
        found[rows] = at
    return found
