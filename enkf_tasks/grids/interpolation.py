"""Linear interpolation on rectilinear grids."""

from dataclasses import dataclass

import numpy as np

from enkf_tasks.grids.grid import LONGITUDE, Axis, Grid

# A point this far past the edge, as a fraction of a cell, is on the edge: coordinates are often float32.
EDGE = 1e-3


@dataclass(frozen=True)
class Stencil:
    """The cells around n points, by flat `index` and `weight` (n, corners), and which are `inside`."""

    index: np.ndarray
    weight: np.ndarray
    inside: np.ndarray


def bracket(axis: Axis, x: np.ndarray) -> Stencil:
    """Return the two neighbours of each x along one axis. A point outside gets the nearest end."""
    if axis.size == 1:
        return Stencil(np.zeros((len(x), 1), np.intp), np.ones((len(x), 1)), np.ones(len(x), bool))
    index = np.argsort(axis.values, kind="stable")
    values = axis.values[index]
    if axis.period:
        values, index = np.append(values, values[0] + axis.period), np.append(index, index[0])
    if turn := axis.period or (360.0 if axis.role == LONGITUDE else 0.0):
        # Only whole turns are taken off, so that a point that is already in range stays exactly as it was.
        x = x - turn * np.round((x - (values[0] + values[-1]) / 2) / turn)
    lower = np.clip(np.searchsorted(values, x, side="right") - 1, 0, len(values) - 2)
    fraction = (x - values[lower]) / (values[lower + 1] - values[lower])
    inside = (fraction >= -EDGE) & (fraction <= 1 + EDGE)
    fraction = np.clip(np.nan_to_num(fraction), 0, 1)
    return Stencil(
        np.stack([index[lower], index[lower + 1]], 1), np.stack([1 - fraction, fraction], 1), inside
    )


def single(index: np.ndarray) -> Stencil:
    """Return the stencil of points that each lie exactly on one cell."""
    return Stencil(index[:, None], np.ones((len(index), 1)), np.ones(len(index), bool))


def product(outer: Stencil, inner: Stencil, size: int) -> Stencil:
    """Combine each corner of `outer` with each of `inner`, which runs along a further axis of `size`."""
    shape = (len(outer.index), outer.index.shape[1] * inner.index.shape[1])
    index = (outer.index[:, :, None] * size + inner.index[:, None]).reshape(shape)
    weight = (outer.weight[:, :, None] * inner.weight[:, None]).reshape(shape)
    return Stencil(index, weight, outer.inside & inner.inside)


def stencil(grid: Grid, coordinates: list[np.ndarray], count: int) -> Stencil:
    """Return the corners around `count` points, given an array of coordinates for each axis."""
    corners = single(np.zeros(count, np.intp))
    for axis, x in zip(grid.axes, coordinates, strict=True):
        corners = product(corners, bracket(axis, x), axis.size)
    return corners


def keep_active(corners: Stencil, active: np.ndarray) -> Stencil:
    """Share the weight of masked corners among the active ones. `inside` is false where none is active."""
    weight = corners.weight * active.ravel()[corners.index]
    total = weight.sum(axis=1)
    found = total > EDGE
    return Stencil(corners.index, weight * (found / np.where(found, total, 1))[:, None], found)
