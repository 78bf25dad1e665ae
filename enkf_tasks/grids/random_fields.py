"""Smooth random fields on a grid."""

import numpy as np

from enkf_tasks.grids.grid import VERTICAL, Grid, positions
from enkf_tasks.maths import random_fields


def _at_columns(surface: Grid, length: float | None) -> random_fields.NoiseFilter:
    """Return the filter that correlates noise between columns. It gives zero in columns with no position."""
    placed = np.flatnonzero(np.broadcast_to(surface.placed, surface.shape))
    if length:
        smooth = random_fields.at_points(positions(surface.coordinates(placed)), length)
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
    """Draws random fields of unit variance on a grid. A length of None means no correlation that way."""

    def __init__(self, grid: Grid, length: float | None, vertical_length: float | None) -> None:
        self._order = grid.levels + grid.horizontal
        self._back = np.argsort(self._order).tolist()
        self._shape = [grid.shape[i] for i in self._order]
        by_position = bool(grid.mesh) or (grid.spherical and length is not None)
        self._filters = []
        for axis in (grid.axes[i] for i in (grid.levels if by_position else self._order)):
            scale = length if axis.horizontal else vertical_length if axis.role == VERTICAL else None
            self._filters.append(
                random_fields.along_axis(axis.values, scale, axis.period)
                if scale
                else random_fields.white(axis.size)
            )
        if by_position:
            self._filters.append(_at_columns(grid.surface, length))

    def draw(self, generator: np.random.Generator) -> np.ndarray:
        field = random_fields.draw(generator, self._filters).reshape(self._shape)
        return field.transpose(self._back)
