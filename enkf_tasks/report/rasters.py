"""Which cell of a variable each pixel of its picture shows."""

from dataclasses import dataclass

import numpy as np

from enkf_tasks.grids.grid import LATITUDE, LONGITUDE, VERTICAL, Axis, Grid
from enkf_tasks.grids.vertical import direction
from enkf_tasks.report.charts import with_units
from enkf_tasks.report.scales import Scale, degrees, linear

_MESH_PIXELS = 40_000


@dataclass(frozen=True)
class Raster:
    """`key` reads a slice of the variable, by dimension. `cells` (y, x) numbers its values; -1 is for none.

    The values are numbered with the dimensions in the order of `key`. `words` say which slice it is.
    """

    key: dict[str, slice | int]
    cells: np.ndarray
    axes: tuple[Axis, ...]
    scales: tuple[Scale, ...]
    words: str

    def pixels(self, values: np.ndarray) -> np.ndarray:
        """Of (times, *slice)."""
        return np.where(self.cells < 0, np.nan, values.reshape(len(values), -1)[:, self.cells])


def shown_axes(grid: Grid) -> list[int]:
    """The one or two that a picture has, y first."""
    if grid.mesh:
        return list(grid.horizontal)
    shown = [i for i in grid.horizontal + grid.levels if grid.shape[i] > 1][:2]
    return sorted(
        shown, key=lambda i: (grid.axes[i].role in (LONGITUDE, "x"), grid.axes[i].role != VERTICAL, i)
    )


def _scale(axis: Axis, low: float, high: float) -> Scale:
    if axis.role in (LONGITUDE, LATITUDE):
        return degrees(low, high, "WE" if axis.role == LONGITUDE else "SN")
    return linear(low, high, with_units(axis.name, axis.units), 6)


def _along(axis: Axis, most: int) -> tuple[slice, np.ndarray, Scale]:
    """What to read, the nearest of those values for each of some equal pixels, and their extent."""
    cut = slice(None, None, -(-axis.size // most))
    order = np.argsort(axis.values[cut])
    values = axis.values[cut][order]
    steps = np.diff(values)
    low, high = float(values[0] - steps[0] / 2), float(values[-1] + steps[-1] / 2)
    if np.ptp(steps) > 0.01 * steps.mean():
        centres = low + (np.arange(most) + 0.5) * (high - low) / most
        order = order[np.searchsorted(values[:-1] + steps / 2, centres)]
    return cut, order, _scale(axis, low, high)


def _levels(grid: Grid, shown: list[int]) -> tuple[dict[str, slice | int], str]:
    """Along every other axis, the value that is nearest to zero."""
    others = [(axis, int(np.abs(axis.values).argmin())) for i, axis in enumerate(grid.axes) if i not in shown]
    words = [
        f"{axis.name} = {axis.values[at]:g} {axis.units}".rstrip() for axis, at in others if axis.size > 1
    ]
    return {axis.name: at for axis, at in others}, ", ".join(words)


def of_axes(grid: Grid, pixels: int) -> Raster:
    """For a grid with no mesh. With one axis, `cells` has one too."""
    shown = shown_axes(grid)
    (key, words), axes = _levels(grid, shown), tuple(grid.axes[i] for i in shown)
    if len(axes) == 1:
        most = [pixels]
    else:
        rows = int(np.clip(np.sqrt(pixels * axes[0].size / axes[1].size), 8, pixels // 8))
        most = [rows, pixels // rows]
    cuts, orders, scales = zip(*map(_along, axes, [min(each, 600) for each in most]), strict=True)
    key |= {axis.name: cut for axis, cut in zip(axes, cuts, strict=True)}
    lengths = [len(range(axis.size)[cut]) for axis, cut in zip(axes, cuts, strict=True)]
    cells = np.ravel_multi_index(np.ix_(*orders), lengths)
    if len(axes) == 2 and axes[0].role == VERTICAL and axes[0].values.min() >= 0 and direction(axes[0]) <= 0:
        cells, scales = cells[::-1], (scales[0].reversed(), scales[1])
    return Raster(key, np.asarray(cells), axes, scales, words)


def _in_one_piece(lon: np.ndarray) -> np.ndarray:
    """Longitudes that begin after their widest gap, or at the date line if they go all round."""
    circle = np.sort((lon + 180) % 360 - 180)
    gaps = np.diff(circle, append=circle[0] + 360)
    west = circle[gaps.argmax()] + gaps.max() / 2 - 360 if gaps.max() > 10 else -180
    joined = (lon - west) % 360 + west
    return joined + 360 * (joined.min() < -180 and joined.max() < 0)


def mesh_slice(grid: Grid) -> tuple[dict[str, slice | int], str]:
    key, words = _levels(grid, list(grid.horizontal))
    return key | dict.fromkeys(grid.surface.dimensions, slice(None)), words


def of_mesh(grid: Grid, pixels: int, wet: np.ndarray) -> Raster:
    """Each pixel shows the column that weighs most there, so seams, folds and poles need no care."""
    from enkf_tasks.grids.mesh_interpolation import columns_around

    surface, mesh, pixels = grid.surface, grid.mesh, min(pixels, _MESH_PIXELS)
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
    found = columns_around(surface, picture.coordinates(np.arange(picture.size)), picture.size, wet)
    column = found.index[np.arange(picture.size), found.weight.argmax(axis=1)]
    cells = np.where(found.inside, column, -1).reshape(picture.shape)
    if found.inside.mean() < 0.02:
        # Stations, or a line of them, cover no area. Each becomes a small square.
        at = [
            (s.position(values) * a.size).astype(int)
            for a, s, values in zip(axes, scales, (y, x), strict=True)
        ]
        for offsets in np.ndindex(5, 5):
            near = (
                np.clip(each + offset - 2, 0, a.size - 1)
                for each, offset, a in zip(at, offsets, axes, strict=True)
            )
            cells[tuple(near)] = np.flatnonzero(mesh.placed)
    key, words = mesh_slice(grid)
    return Raster(key, cells, axes, scales, words)
