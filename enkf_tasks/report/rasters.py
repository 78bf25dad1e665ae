"""Which cell of a variable each pixel of its map shows.

A map is an image with equal pixels, whatever the grid. So it costs the same for a mesh as for a regular grid,
and of a large state only a part is read.
"""

from dataclasses import dataclass, replace

import numpy as np

from enkf_tasks.grids.grid import LATITUDE, LONGITUDE, VERTICAL, Axis, Grid
from enkf_tasks.grids.vertical import direction
from enkf_tasks.report.charts import Scale
from enkf_tasks.report.wording import with_units

Selection = dict[str, slice | int]
# Stations, or a line of them, cover less of their map than this. Each is then drawn as a small square.
_LEAST_COVER = 0.02


@dataclass(frozen=True)
class Raster:
    """`selection` says, by dimension, which slice of the variable to read, and `level` says so in words.

    The slice's values are numbered with its dimensions in the order of `selection`. `cells` (y, x) has the
    number of each pixel's value, or -1 for none, and `positions` has the coordinates of each value.
    """

    selection: Selection
    cells: np.ndarray
    positions: dict[str, np.ndarray]
    axes: tuple[Axis, ...]
    scales: tuple[Scale, ...]
    level: str

    def pixels(self, values: np.ndarray) -> np.ndarray:
        """Turn values of the slice, as (times, ...), into images, as (times, y, x)."""
        return np.where(self.cells < 0, np.nan, values.reshape(len(values), -1)[:, self.cells])

    def shown_cells(self) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Return the coordinates of the cells that are shown, and the flat index of a pixel of each."""
        cells, pixels = np.unique(self.cells, return_index=True)
        return {name: each[cells[cells >= 0]] for name, each in self.positions.items()}, pixels[cells >= 0]

    @property
    def aspect(self) -> float:
        """The map's height over its width, true to the distances where that leaves something to see."""
        (y, x), (up, along) = self.axes, self.scales
        if not (y.horizontal and x.horizontal):
            return 0.55
        squeeze = max(np.cos(np.radians((up.low + up.high) / 2)), 0.2) if y.role == LATITUDE else 1
        return float(np.clip(abs((up.high - up.low) / (along.high - along.low)) / squeeze, 0.1, 1.3))


def shown_axes(grid: Grid) -> list[int]:
    """Return the numbers of the axes that a figure of the grid has: none, one, or y and x."""
    if grid.mesh:
        return list(grid.horizontal)
    shown = [i for i in grid.horizontal + grid.levels if grid.shape[i] > 1][:2]
    return sorted(
        shown, key=lambda i: (grid.axes[i].role in (LONGITUDE, "x"), grid.axes[i].role != VERTICAL, i)
    )


def _scale(axis: Axis, low: float, high: float) -> Scale:
    if axis.role in (LONGITUDE, LATITUDE):
        return Scale(low, high, axis.name, "longitude" if axis.role == LONGITUDE else "latitude")
    return Scale(low, high, with_units(axis.name, axis.units))


def _along(axis: Axis, most: int) -> tuple[slice, np.ndarray, Scale]:
    """Return what to read of an axis, which of those values is nearest to each pixel, and their extent."""
    cut = slice(None, None, -(-axis.size // most))
    order = np.argsort(axis.values[cut])
    values = axis.values[cut][order]
    steps = np.diff(values)
    low, high = float(values[0] - steps[0] / 2), float(values[-1] + steps[-1] / 2)
    if np.ptp(steps) > 0.01 * steps.mean():
        centres = low + (np.arange(most) + 0.5) * (high - low) / most
        order = order[np.searchsorted(values[:-1] + steps / 2, centres)]
    return cut, order, _scale(axis, low, high)


def _level(grid: Grid, shown: list[int]) -> tuple[Selection, str]:
    """Select the value nearest to zero along each axis that is not shown, and say which that is."""
    others = [(axis, int(np.abs(axis.values).argmin())) for i, axis in enumerate(grid.axes) if i not in shown]
    words = [
        f"{axis.name} = {axis.values[at]:g} {axis.units}".rstrip() for axis, at in others if axis.size > 1
    ]
    return {axis.name: at for axis, at in others}, f"At {', '.join(words)}." if words else ""


def of_axes(grid: Grid, pixels: int) -> Raster:
    """Return a raster of at most so many pixels for a grid with no mesh. It has one axis if the grid has."""
    shown = shown_axes(grid)
    (selection, level), axes = _level(grid, shown), tuple(grid.axes[i] for i in shown)
    if len(axes) == 1:
        most = [pixels]
    else:
        rows = int(np.clip(np.sqrt(pixels * axes[0].size / axes[1].size), 8, pixels // 8))
        most = [min(each, 3 * round(pixels**0.5)) for each in (rows, pixels // rows)]
    cuts, orders, scales = zip(*map(_along, axes, most), strict=True)
    selection |= {axis.name: cut for axis, cut in zip(axes, cuts, strict=True)}
    read = np.meshgrid(*(axis.values[cut] for axis, cut in zip(axes, cuts, strict=True)), indexing="ij")
    positions = {axis.name: values.ravel() for axis, values in zip(axes, read, strict=True)}
    cells = np.asarray(np.ravel_multi_index(np.ix_(*orders), read[0].shape))
    if len(axes) == 2 and axes[0].role == VERTICAL and axes[0].values.min() >= 0 and direction(axes[0]) <= 0:
        # Depth grows downwards.
        cells, scales = cells[::-1], (replace(scales[0], low=scales[0].high, high=scales[0].low), scales[1])
    return Raster(selection, cells, positions, axes, scales, level)


def _in_one_piece(lon: np.ndarray) -> np.ndarray:
    """Return longitudes that begin after their widest gap, or at the date line if they go all round."""
    circle = np.sort((lon + 180) % 360 - 180)
    gaps = np.diff(circle, append=circle[0] + 360)
    west = circle[gaps.argmax()] + gaps.max() / 2 - 360 if gaps.max() > 10 else -180
    joined = (lon - west) % 360 + west
    return joined + 360 if joined.min() < -180 and joined.max() < 0 else joined


def mesh_selection(grid: Grid) -> tuple[Selection, str]:
    """Select every column of a mesh at one level, and say which level that is."""
    selection, level = _level(grid, list(grid.horizontal))
    return selection | dict.fromkeys(grid.surface.dimensions, slice(None)), level


def of_mesh(grid: Grid, pixels: int, active: np.ndarray) -> Raster:
    """Return a raster of a curvilinear or unstructured grid, whose `active` columns are not masked.

    Each pixel shows the column that weighs most in an interpolation to it, so seams, folds and poles need no
    care of their own.
    """
    from enkf_tasks.grids.mesh_interpolation import columns_around

    surface, mesh = grid.surface, grid.mesh
    assert mesh
    x, y = (each[mesh.placed].astype(float) for each in (mesh.x, mesh.y))
    x = _in_one_piece(x) if surface.spherical else x
    width, height = (1.04 * (float(np.ptp(each)) or float(np.ptp(x) + np.ptp(y)) or 1) for each in (x, y))
    across = int(np.clip(np.sqrt(pixels * width / height), 30, pixels // 30))

    def axis(i: int, values: np.ndarray, span: float, size: int) -> tuple[Axis, Scale]:
        low = float(values.min() + values.max() - span) / 2
        centres = low + (np.arange(size) + 0.5) * span / size
        made = Axis(mesh.names[i], size, mesh.roles[i], centres, attributes={"units": mesh.units})
        return made, _scale(made, low, low + span)

    up, along = axis(1, y, height, pixels // across), axis(0, x, width, across)
    axes, scales = (up[0], along[0]), (up[1], along[1])
    picture = Grid(axes)
    found = columns_around(surface, picture.coordinates(np.arange(picture.size)), picture.size, active)
    column = found.index[np.arange(picture.size), found.weight.argmax(axis=1)]
    cells = np.where(found.inside, column, -1).reshape(picture.shape)
    if found.inside.mean() < _LEAST_COVER:
        at = [
            ((values - scale.low) / (scale.high - scale.low) * each.size).astype(int)
            for each, scale, values in zip(axes, scales, (y, x), strict=True)
        ]
        reach = max(round(pixels**0.5 / 100), 2)
        for offsets in np.ndindex(2 * reach + 1, 2 * reach + 1):
            near = (
                np.clip(centre + offset - reach, 0, each.size - 1)
                for centre, offset, each in zip(at, offsets, axes, strict=True)
            )
            cells[tuple(near)] = np.flatnonzero(mesh.placed)
    selection, level = mesh_selection(grid)
    positions = {mesh.names[1]: mesh.y.ravel(), mesh.names[0]: mesh.x.ravel()}
    return Raster(selection, cells, positions, axes, scales, level)
