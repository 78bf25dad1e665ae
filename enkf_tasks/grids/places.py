"""The places where X5 is computed, and the way from them to the columns of each variable."""

from dataclasses import dataclass, replace

import numpy as np

from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.grid import EARTH_RADIUS_KM, LATITUDE, LONGITUDE, Axis, Grid, positions
from enkf_tasks.grids.interpolation import Stencil, stencil

_COLUMNS_PER_PASS = 2**18


@dataclass(frozen=True, eq=False)
class Places:
    """The nodes of `lattice`, numbered in C order, and then one more: the global place.

    The global place sees every observation in full. It serves all variables in a global analysis, where
    `lattice` is None, and variables with no position in a local one. `needed` marks the places on which
    some wet column depends.
    """

    lattice: Grid | None
    needed: np.ndarray

    @property
    def global_place(self) -> int:
        return len(self.needed) - 1

    @property
    def local(self) -> bool:
        return self.lattice is not None

    def positions(self, places: np.ndarray) -> np.ndarray:
        assert self.lattice is not None
        return positions(self.lattice.coordinates(places))

    @property
    def periods(self) -> np.ndarray:
        """The period of each component of a position, or 0."""
        assert self.lattice is not None
        if self.lattice.spherical:
            return np.zeros(3)
        return np.array([axis.period or 0.0 for axis in sorted(self.lattice.axes, key=lambda a: a.role)])

    def around(self, grid: Grid, cells: np.ndarray) -> Stencil:
        """The places whose X5, interpolated, updates these cells of a grid."""
        count = len(cells)
        if self.lattice is None or not grid.horizontal:
            return Stencil(np.full((count, 1), self.global_place), np.ones((count, 1)), np.ones(count, bool))
        coordinates = grid.coordinates(cells)
        return stencil(self.lattice, [coordinates[axis.role] for axis in self.lattice.axes], count)

    def between(self, grid: Grid, cells: np.ndarray, weight: np.ndarray) -> Stencil:
        """The same for points that are weighted sums of cells, both (n, corners)."""
        if not (self.local and grid.horizontal):
            return self.around(grid, np.zeros(1, np.intp))
        each = self.around(grid, cells.ravel())
        weights = (each.weight * weight.reshape(-1, 1)).reshape(len(cells), -1)
        return Stencil(each.index.reshape(len(cells), -1), weights, np.ones(len(cells), bool))


GLOBAL = Places(None, np.ones(1, bool))


def _merge(axes: list[Axis]) -> Axis:
    """One rising axis through the points of several, such as the two of a staggered grid."""
    first = axes[0]
    values = np.concatenate([axis.values for axis in axes])
    period = next((axis.period for axis in axes if axis.period), None)
    if turn := period or (360.0 if first.role == LONGITUDE else 0.0):
        low = first.values.min() if period else (first.values.min() + first.values.max() - turn) / 2
        values = values - turn * np.floor((values - low) / turn)
    values = np.unique(values)
    return Axis(first.role, len(values), first.role, values, period)


def _thin(axis: Axis, spacing: float) -> Axis:
    """Keep the ends, and between them the points nearest to a whole number of cells per `spacing`."""
    values = axis.values
    if axis.size < 3:
        return axis
    cell = float(np.median(np.diff(values)))
    if spacing < 1.5 * cell:
        return axis
    targets = np.arange(values[0], values[-1] + cell / 2, round(spacing / cell) * cell)
    keep = np.searchsorted((values[1:] + values[:-1]) / 2, targets)
    kept = values[np.unique(keep if axis.period and len(keep) > 2 else np.append(keep, axis.size - 1))]
    return replace(axis, size=len(kept), coordinate=kept)


def choose_places(columns: list[tuple[Grid, np.ndarray]], spacing: float | None) -> Places:
    """Places about `spacing` apart, or at every column, for grids of columns and which of those are wet."""
    located = [grid for grid, _ in columns if grid.axes]
    directions = {tuple(sorted(axis.role for axis in grid.axes)) for grid in located}
    if len(directions) != 1:
        found = " and ".join(f"({', '.join(roles)})" for roles in sorted(directions)) or "none"
        raise EnkfError(
            f"analysis.localisation needs state variables that share their horizontal directions; they have "
            f"{found}. Mark the coordinates with axis attributes X and Y, or leave localisation out."
        )
    axes = [_merge([a for grid in located for a in grid.axes if a.role == role]) for role in directions.pop()]
    if spacing is not None:
        per_km = np.degrees(1 / EARTH_RADIUS_KM)
        widest = next((np.cos(np.radians(a.values)).max() for a in axes if a.role == LATITUDE), 1.0)
        scale = {LATITUDE: per_km, LONGITUDE: per_km / widest}
        axes = [_thin(axis, spacing * scale.get(axis.role, 1.0)) for axis in axes]
    # The order of the file keeps the places of a block of columns together on disk.
    order = [axis.role for axis in located[0].axes]
    lattice = Grid(tuple(sorted(axes, key=lambda axis: order.index(axis.role))))
    places = Places(lattice, np.zeros(lattice.size + 1, bool))
    for grid, wet in columns:
        cells = np.flatnonzero(wet)
        for first in range(0, len(cells), _COLUMNS_PER_PASS):
            corners = places.around(grid, cells[first : first + _COLUMNS_PER_PASS])
            places.needed[corners.index[corners.weight > 0]] = True
    return places
