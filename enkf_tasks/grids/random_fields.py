"""Smooth random fields on a grid."""

import numpy as np

from enkf_tasks.grids.grid import VERTICAL, Grid, positions
from enkf_tasks.maths import fields


class FieldMaker:
    """Draws fields of unit variance. A length of None means no correlation in that direction."""

    def __init__(self, grid: Grid, length: float | None, vertical_length: float | None) -> None:
        self._order = grid.levels + grid.horizontal
        self._shape = [grid.shape[i] for i in self._order]
        on_sphere = grid.spherical and length is not None
        self._filters = []
        for axis in (grid.axes[i] for i in (grid.levels if on_sphere else self._order)):
            scale = length if axis.horizontal else vertical_length if axis.role == VERTICAL else None
            self._filters.append(
                fields.along_axis(axis.values, scale, axis.period) if scale else fields.white(axis.size)
            )
        if on_sphere and length:
            points = positions(grid.surface.coordinates(np.arange(grid.surface.size)))
            self._filters.append(fields.at_points(points, length))

    def draw(self, generator: np.random.Generator) -> np.ndarray:
        field = fields.draw(generator, self._filters).reshape(self._shape)
        return field.transpose(np.argsort(self._order).tolist())
