"""Rectilinear grids."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

EARTH_RADIUS_KM = 6371.0
LONGITUDE, LATITUDE, VERTICAL, OTHER = "lon", "lat", "vertical", "other"

Block = tuple[slice, ...]


@dataclass(frozen=True, eq=False)
class Axis:
    """A dimension and its coordinate, which counts from 0 where the file gives none.

    `role` is one of the four constants above, or names a Cartesian direction (usually x or y). Staggered
    axes have different names and the same role.
    """

    name: str
    size: int
    role: str
    coordinate: np.ndarray | None = None
    period: float | None = None
    attributes: dict[str, Any] = field(default_factory=dict)

    @property
    def horizontal(self) -> bool:
        return self.role not in (VERTICAL, OTHER)

    @property
    def values(self) -> np.ndarray:
        """Monotonic float64 values: longitudes run on past the seam."""
        if self.coordinate is None:
            return np.arange(self.size, dtype=float)
        values = self.coordinate.astype(float)
        return np.unwrap(values, period=360) if self.role == LONGITUDE else values


@dataclass(frozen=True, eq=False)
class Grid:
    """Axes in the order of the file. A column is all the cells at one horizontal position."""

    axes: tuple[Axis, ...]

    @property
    def dimensions(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def whole(self) -> Block:
        return tuple(slice(0, size) for size in self.shape)

    @property
    def horizontal(self) -> tuple[int, ...]:
        """The positions of the horizontal axes; columns are numbered over them in C order."""
        return tuple(i for i, axis in enumerate(self.axes) if axis.horizontal)

    @property
    def levels(self) -> tuple[int, ...]:
        """The positions of all other axes."""
        return tuple(i for i, axis in enumerate(self.axes) if not axis.horizontal)

    @property
    def surface(self) -> "Grid":
        """The grid of columns."""
        return Grid(tuple(self.axes[i] for i in self.horizontal))

    @property
    def spherical(self) -> bool:
        return any(axis.role in (LONGITUDE, LATITUDE) for axis in self.axes)

    def coordinates(self, cells: np.ndarray) -> dict[str, np.ndarray]:
        """The horizontal coordinates, by role, of cells given by their flat index."""
        if not self.axes:
            return {}
        index = np.unravel_index(cells, self.shape)
        return {self.axes[i].role: self.axes[i].values[index[i]] for i in self.horizontal}

    def columns_of(self, cells: np.ndarray) -> np.ndarray:
        if not self.horizontal:
            return np.zeros_like(cells)
        index = np.unravel_index(cells, self.shape)
        return np.asarray(np.ravel_multi_index([index[i] for i in self.horizontal], self.surface.shape))

    def cells(self, block: Block) -> np.ndarray:
        """The flat index of each cell of a block."""
        ranges = [np.arange(part.start, part.stop) for part in block]
        return np.ravel(np.ravel_multi_index(np.ix_(*ranges), self.shape))


def positions(coordinates: dict[str, np.ndarray]) -> np.ndarray:
    """Points (n, D) whose Euclidean distance is the one that lengths and radii refer to.

    On the Earth that is the chord in km. Cartesian directions come in the order of their names.
    """
    if LONGITUDE not in coordinates and LATITUDE not in coordinates:
        return np.stack([coordinates[role] for role in sorted(coordinates)], axis=-1)
    lon, lat = np.broadcast_arrays(
        *(np.radians(coordinates.get(role, 0.0)) for role in (LONGITUDE, LATITUDE))
    )
    return EARTH_RADIUS_KM * np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)
