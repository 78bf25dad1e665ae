"""Smooth Gaussian random fields of unit variance and covariance exp(-(distance / length)^2).

That covariance is a product over Cartesian axes, so a field on a rectilinear grid is made one axis at a
time. Points on a sphere are points in three dimensions, where the same covariance holds in the chord.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

# The covariance is 1e-7 at this many lengths.
_CUTOFF_LENGTHS = 4.0


@dataclass(frozen=True)
class NoiseFilter:
    """A linear map from `inputs` white values, along the last axis, to one correlated value per point."""

    inputs: int
    apply: Callable[[np.ndarray], np.ndarray]


def white(size: int) -> NoiseFilter:
    """Return the filter that leaves its noise uncorrelated."""
    return NoiseFilter(size, lambda noise: noise)


def along_axis(x: np.ndarray, length: float, period: float | None = None) -> NoiseFilter:
    """Return the filter for points at the coordinates x (n,) of one axis.

    Where x is evenly spaced it works by FFT, with padding unless the axis is periodic (Evensen 2003, appendix
    E). Where x is uneven, or the padding would be far longer than the axis, it multiplies by the square root
    of the covariance matrix.
    """
    n = len(x)
    if n == 1:
        return white(1)
    dx = abs(x[-1] - x[0]) / (n - 1)
    padding = 0 if period else int(np.ceil(_CUTOFF_LENGTHS * length / dx))
    if not period and (padding > 4 * n or not np.allclose(np.abs(np.diff(x)), dx, rtol=1e-3, atol=0)):
        if n > 2000:
            return at_points(x[:, None], length)
        values, vectors = np.linalg.eigh(np.exp(-(((x[:, None] - x) / length) ** 2)))
        root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        return NoiseFilter(n, lambda noise: noise @ root)
    size = max(n, padding) + padding
    lags = np.minimum(np.arange(size), size - np.arange(size)) * dx
    # A length near the period has no valid covariance; dropping the negative part gives the nearest one.
    power = np.maximum(np.fft.rfft(np.exp(-((lags / length) ** 2))).real, 0)
    response = np.sqrt(power / np.fft.irfft(power, size)[0])
    return NoiseFilter(size, lambda noise: np.fft.irfft(np.fft.rfft(noise) * response, size)[..., :n])


# A lattice this fine, seen through this many nodes per axis, gives correlations right to 0.005.
_NODE_SPACING = 0.56
_NODES = 6
_VALUES_PER_PASS = 2**21


def at_points(points: np.ndarray, length: float) -> NoiseFilter:
    """Return the filter for any points (n, D). It smooths white noise that lies on a lattice.

    The kernel is exp(-2 (distance / length)^2). Only the nodes near a point exist, so the cost for a sphere
    grows with its surface and not its volume. The lattice is Cartesian, so the field has no seam at the date
    line and no singularity at the poles.
    """
    n, D = points.shape
    scaled = (points - points.min(axis=0)) / (_NODE_SPACING * length)
    cell = np.floor(scaled).astype(np.int64)
    offsets = np.arange(_NODES)
    kernel = np.exp(-2 * (_NODE_SPACING * ((scaled - cell)[..., None] - (offsets - _NODES // 2 + 1))) ** 2)
    kernel /= np.linalg.norm(kernel, axis=-1, keepdims=True)

    # Number the nodes. Renumbering each axis closes the gaps, which keeps the keys within 64 bits.
    extent = []
    for axis in range(D):
        used = np.unique(np.unique(cell[:, axis])[:, None] + offsets)
        cell[:, axis] = np.searchsorted(used, cell[:, axis])
        extent.append(len(used))
    strides = np.cumprod([1, *extent[:0:-1]])[::-1]
    cells, cell_of_point, counts = np.unique(cell @ strides, return_inverse=True, return_counts=True)
    nodes = cells
    for stride in strides:
        nodes = np.unique(nodes[:, None] + stride * offsets)
    lines = np.array([np.dot(at, strides[:-1]) for at in itertools.product(offsets, repeat=D - 1)], np.int64)
    line_starts = np.searchsorted(nodes, cells[:, None] + lines)

    # Points in one cell see the same nodes. Packs of equal size turn that into batched matrix products.
    pack = int(np.clip(np.median(counts), 1, 64))
    packs = -(-counts // pack)
    order = np.argsort(cell_of_point, kind="stable")
    slot = np.empty(n, dtype=np.intp)
    slot[order] = np.arange(n) + np.repeat(
        pack * (np.cumsum(packs) - packs) - np.cumsum(counts) + counts, counts
    )
    cell_of_pack = np.repeat(np.arange(len(cells)), packs)
    weights = np.zeros((len(cell_of_pack), pack, D, _NODES))
    weights.reshape(-1, D, _NODES)[slot] = kernel
    per_pass = max(1, _VALUES_PER_PASS // (len(lines) * max(pack, _NODES)))

    def convolve(noise: np.ndarray) -> np.ndarray:
        windows = np.lib.stride_tricks.sliding_window_view(noise, _NODES)
        field = np.empty(weights.shape[:2])
        for first in range(0, len(weights), per_pass):
            part = slice(first, first + per_pass)
            values = weights[part, :, -1] @ windows[line_starts[cell_of_pack[part]]].swapaxes(1, 2)
            for axis in reversed(range(D - 1)):
                values = values.reshape(*values.shape[:2], -1, _NODES)
                values = np.einsum("pqij,pqj->pqi", values, weights[part, :, axis])
            field[part] = values[..., 0]
        return field.ravel()[slot]

    return NoiseFilter(len(nodes), lambda noise: np.apply_along_axis(convolve, -1, noise))


def draw(generator: np.random.Generator, filters: list[NoiseFilter]) -> np.ndarray:
    """Return one random field, which has an axis for each filter."""
    field = generator.standard_normal([each.inputs for each in filters])
    for axis, each in enumerate(filters):
        field = np.moveaxis(each.apply(np.moveaxis(field, axis, -1)), -1, axis)
    return field
