"""Random fields of unit variance on a grid: Gaussian ones, sums of those, and an archive's patterns."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from enkf_tasks.grids.anisotropy import stretched_positions
from enkf_tasks.grids.grid import VERTICAL, Axis, Grid
from enkf_tasks.maths import random_fields
from enkf_tasks.maths.correlation_shapes import gaussian_terms
from enkf_tasks.plan import Scale


class Maker(Protocol):
    def draw(self, generator: np.random.Generator) -> np.ndarray:
        """Return one random field of unit variance, in the shape of its grid."""


def _placed(surface: Grid) -> np.ndarray:
    return np.flatnonzero(np.broadcast_to(surface.placed, surface.shape))


def column_positions(surface: Grid, stretch: float) -> np.ndarray:
    """Return the stretched positions of the columns that have one."""
    return stretched_positions(surface.coordinates(_placed(surface)), stretch)


def _length_along(axis: Axis, length: float | None, vertical: float | None, stretch: float) -> float | None:
    if not axis.horizontal:
        return vertical if axis.role == VERTICAL else None
    return length / stretch if length and axis.role == "y" else length


def _at_columns(surface: Grid, length: float | None, stretch: float) -> random_fields.NoiseFilter:
    """Return the filter that correlates noise between columns. It gives zero in columns with no position."""
    placed = _placed(surface)
    if length:
        smooth = random_fields.at_points(column_positions(surface, stretch), length)
    else:
        smooth = random_fields.white(len(placed))
    if len(placed) == surface.size:
        return smooth

    def apply(noise: np.ndarray) -> np.ndarray:
        field = np.zeros((*noise.shape[:-1], surface.size))
        field[..., placed] = smooth.apply(noise)
        return field

    return random_fields.NoiseFilter(smooth.inputs, apply)


class FieldMaker:
    """Draws fields with a Gaussian correlation. A length of None means no correlation that way."""

    def __init__(
        self, grid: Grid, length: float | None, vertical_length: float | None, stretch: float = 1.0
    ) -> None:
        self._order = grid.levels + grid.horizontal
        self._back = np.argsort(self._order).tolist()
        self._shape = [grid.shape[i] for i in self._order]
        by_position = bool(grid.mesh) or (grid.spherical and length is not None)
        self._filters = []
        for axis in (grid.axes[i] for i in (grid.levels if by_position else self._order)):
            scale = _length_along(axis, length, vertical_length, stretch)
            self._filters.append(
                random_fields.along_axis(axis.values, scale, axis.period)
                if scale
                else random_fields.white(axis.size)
            )
        if by_position:
            self._filters.append(_at_columns(grid.surface, length, stretch))

    def draw(self, generator: np.random.Generator) -> np.ndarray:
        field = random_fields.draw(generator, self._filters).reshape(self._shape)
        return field.transpose(self._back)


def _spacing(grid: Grid, scale: Scale) -> tuple[float, float]:
    """Return the least and the median distance to a neighbour, in lengths, along the finest direction."""
    gaps, by_position = [], bool(grid.mesh) or grid.spherical
    for axis in (axis for axis in grid.axes if axis.size > 1 and not (by_position and axis.horizontal)):
        if length := _length_along(axis, scale.length, scale.vertical_length, scale.stretch):
            gaps.append(np.abs(np.diff(axis.values)) / length)
    if by_position and scale.length:
        from scipy.spatial import KDTree

        points = column_positions(grid.surface, scale.stretch) / scale.length
        gaps.append(KDTree(points).query(points, k=2)[0][:, 1])
    return min((each.min() for each in gaps), default=np.inf), min(map(np.median, gaps), default=np.inf)


class SumMaker:
    """Draws the sum of independent fields of some `scales`, each of which is a sum of Gaussian ones."""

    def __init__(self, grid: Grid, scales: Sequence[Scale]) -> None:
        self._shape, self._terms = grid.shape, []
        for scale in scales:
            for weight, factor in gaussian_terms(scale.shape, *_spacing(grid, scale)):
                length, vertical = (
                    each * factor if each and factor else None
                    for each in (scale.length, scale.vertical_length)
                )
                maker = FieldMaker(grid, length, vertical, scale.stretch)
                self._terms.append((np.sqrt(scale.share * weight), maker))

    def draw(self, generator: np.random.Generator) -> np.ndarray:
        field = np.zeros(self._shape)
        for amplitude, maker in self._terms:
            field += amplitude * maker.draw(generator)
        return field


class ArchiveMaker:
    """Draws random combinations of `patterns` (records, *grid), whose squares sum to 1 in each cell."""

    def __init__(self, patterns: np.ndarray) -> None:
        self._patterns = patterns

    def draw(self, generator: np.random.Generator) -> np.ndarray:
        # A matrix product could round differently with the number of threads.
        return np.einsum("r,r...->...", generator.standard_normal(len(self._patterns)), self._patterns)
