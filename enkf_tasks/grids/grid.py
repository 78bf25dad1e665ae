"""Grids: their axes and, where the axes do not give them, the positions of their columns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

EARTH_RADIUS_KM = 6371.0
LONGITUDE, LATITUDE, VERTICAL, OTHER = "lon", "lat", "vertical", "other"
# The role of a horizontal axis that only counts the columns of a Mesh.
INDEX = "mesh index"
# What a Mesh's coordinates are measured in when they are longitudes and latitudes.
DEGREES = "degrees"

# The `form` of a Terrain with hybrid heights. Forms 1 and 2 are those of the ocean's s-coordinate.
HYBRID_HEIGHT = 3

# A box of cells, as a slice along each axis.
Block = tuple[slice, ...]


def _without_seam(lon: np.ndarray) -> np.ndarray:
    """Return longitudes with no jump at the seam, even if a region across it was sorted: 0, 5, 350, 355."""
    steps = np.diff(lon)
    if len(lon) > 2 and ((steps > 0).all() or (steps < 0).all()) and np.ptp(lon) < 360:
        rising = np.sort(lon)
        gaps = np.diff(rising, append=rising[0] + 360)
        widest = gaps.argmax()
        if widest < len(lon) - 1 and gaps[widest] > 2 * np.delete(gaps, widest).max():
            return np.where(lon > rising[widest], lon - 360, lon)
    return np.unwrap(lon, period=360)


@dataclass(frozen=True, eq=False)
class Axis:
    """A dimension and its coordinate, which counts from 0 where the file gives none.

    `role` is one of the constants above, or names a Cartesian direction (usually x or y). Staggered axes
    have different names and the same role. An INDEX axis has the `mesh_units` of its mesh. The values of a
    `nominal` vertical axis, such as sigma or the number of a layer, are no depths. An axis of stations has
    their names as `labels`, which are text or integers. An axis that is not horizontal may have
    `anchors`: for each cell, the coordinates by role of the column whose local analysis updates it.
    """

    name: str
    size: int
    role: str
    coordinate: np.ndarray | None = None
    period: float | None = None
    attributes: dict[str, Any] = field(default_factory=dict)
    mesh_units: str = ""
    nominal: bool = False
    labels: np.ndarray | None = None
    anchors: dict[str, np.ndarray] | None = None

    @property
    def horizontal(self) -> bool:
        return self.role not in (VERTICAL, OTHER)

    @property
    def spherical(self) -> bool:
        return self.role in (LONGITUDE, LATITUDE) or self.mesh_units == DEGREES

    @property
    def units(self) -> str:
        """The units in which distances along the axis are measured."""
        return self.mesh_units if self.role == INDEX else str(self.attributes.get("units", ""))

    @cached_property
    def values(self) -> np.ndarray:
        """The coordinate as float64. Longitudes run on past the seam."""
        if self.coordinate is None:
            return np.arange(self.size, dtype=float)
        values = self.coordinate.astype(float)
        return _without_seam(values) if self.role == LONGITUDE else values


@dataclass(frozen=True, eq=False)
class Mesh:
    """Where the columns of a curvilinear or unstructured grid are.

    `x` and `y` are shaped like the grid's surface, NaN where a column has no position, and have `names` in
    the file. `faces` (faces, corners) lists the corners of each polygon in order, the last one repeated in
    the smaller polygons. The corners are columns, or else the `nodes` (2, nodes), and then each face is one.
    Only scattered columns that share positions have `areas`, by which those at one position are averaged.
    """

    names: Sequence[str]
    units: str
    x: np.ndarray
    y: np.ndarray
    faces: np.ndarray | None = None
    nodes: np.ndarray | None = None
    areas: np.ndarray | None = None

    @property
    def roles(self) -> tuple[str, str]:
        return (LONGITUDE, LATITUDE) if self.units == DEGREES else ("x", "y")

    @cached_property
    def placed(self) -> np.ndarray:
        """Which columns have a position."""
        return np.isfinite(self.x)

    @property
    def variables(self) -> dict[str, tuple[np.ndarray, dict[str, str]]]:
        """The arrays x and y by their names in the file, each with its CF attributes."""
        if self.units == DEGREES:
            described = [("longitude", "degrees_east"), ("latitude", "degrees_north")]
        else:
            described = [(f"projection_{role}_coordinate", self.units) for role in self.roles]
        return {
            name: (values, {"standard_name": meaning} | ({"units": units} if units else {}))
            for name, values, (meaning, units) in zip(self.names, (self.x, self.y), described, strict=True)
        }

    def points(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the `positions` of points that are given in this mesh's coordinates."""
        return positions(dict(zip(self.roles, (np.asarray(x, float), np.asarray(y, float)), strict=True)))


@dataclass(frozen=True, eq=False)
class Terrain:
    """Terrain-following levels along `axis`, above a `bottom` (m) that is shaped like the grid's surface.

    With no `form`, `terms` holds the depths themselves, (level, *surface). Otherwise it holds s and C of the
    ocean s-coordinate of that generic form (CF conventions, appendix D), and the sea is taken to be at rest;
    or else a and b of the hybrid height.

    Levels in the air have `altitudes`. Their depths, and that of the ground, are those with the sign changed.
    An `optional` terrain serves only the sources that do not name a level along `axis`.
    """

    axis: str
    bottom: np.ndarray
    terms: np.ndarray
    form: int | None = None
    critical_depth: float = 0.0
    altitudes: bool = False
    optional: bool = False

    @property
    def coordinate(self) -> str:
        """The name of the coordinate that places an observation among the levels."""
        return "altitude" if self.altitudes else "depth"

    @property
    def downwards(self) -> np.ndarray:
        """The indices of the levels, from the surface to the bottom."""
        if self.form:
            return np.argsort(-self.terms[0])
        rising = np.nansum(np.diff(self.terms, axis=0)) > 0
        return np.arange(len(self.terms))[:: 1 if rising else -1]

    def depth(self, columns: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Return the depths in metres of some levels in columns that are given by their flat index."""
        if not self.form:
            return self.terms[(levels, *np.unravel_index(columns, self.bottom.shape))].astype(float)
        if self.form == HYBRID_HEIGHT:
            a, b = self.terms[:, levels]
            return b * self.bottom.ravel()[columns] - a
        h, (s, C), hc = self.bottom.ravel()[columns], self.terms[:, levels], self.critical_depth
        return -(hc * s + (h - hc) * C if self.form == 1 else h * (hc * s + h * C) / (hc + h))


@dataclass(frozen=True, eq=False)
class Grid:
    """The axes of a variable, in the order of its file. A column is all the cells at one horizontal position.

    A grid with no `mesh` is rectilinear. The cells of a `zoned` grid share values, so a local analysis must
    give them all the same weights.
    """

    axes: tuple[Axis, ...]
    mesh: Mesh | None = None
    terrain: Terrain | None = None
    zoned: bool = False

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
        """The block that covers the whole grid."""
        return tuple(slice(0, size) for size in self.shape)

    @property
    def horizontal(self) -> tuple[int, ...]:
        """The indices of the horizontal axes. Columns are numbered over them in C order."""
        return tuple(i for i, axis in enumerate(self.axes) if axis.horizontal)

    @property
    def levels(self) -> tuple[int, ...]:
        """The indices of all axes that are not horizontal."""
        return tuple(i for i, axis in enumerate(self.axes) if not axis.horizontal)

    @property
    def vertical(self) -> int | None:
        """The index of the vertical axis, if there is one."""
        return next((i for i, axis in enumerate(self.axes) if axis.role == VERTICAL), None)

    @property
    def anchors(self) -> dict[str, np.ndarray] | None:
        """The `anchors` of the grid's only axis, if it has any."""
        return self.axes[0].anchors if len(self.axes) == 1 else None

    @property
    def follows_terrain(self) -> bool:
        return self.terrain is not None and self.terrain.axis in self.dimensions

    def by_level(self) -> "Grid":
        """Return the grid without an optional terrain, for observations that name their level."""
        return Grid(self.axes, self.mesh) if self.terrain and self.terrain.optional else self

    @property
    def surface(self) -> "Grid":
        """The grid of the horizontal axes alone, which has a cell for each column."""
        return self.part(self.horizontal)

    def part(self, axes: Sequence[int]) -> "Grid":
        """Return the grid of these axes, which must include all the horizontal ones or none."""
        kept = tuple(self.axes[i] for i in axes)
        return Grid(kept, self.mesh if any(axis.horizontal for axis in kept) else None)

    @property
    def spherical(self) -> bool:
        return any(axis.spherical for axis in self.axes)

    @property
    def placed(self) -> np.ndarray:
        """Which cells have a position, in a shape that broadcasts against the grid."""
        return np.expand_dims(self.mesh.placed, self.levels) if self.mesh else np.ones((), bool)

    def coordinates(self, cells: np.ndarray) -> dict[str, np.ndarray]:
        """Return the horizontal coordinates, by role, of cells that are given by their flat index."""
        if mesh := self.mesh:
            columns = self.columns_of(cells)
            values = (each.ravel()[columns].astype(float) for each in (mesh.x, mesh.y))
            return dict(zip(mesh.roles, values, strict=True))
        if not self.axes:
            return {}
        if self.anchors:
            return {role: values[cells] for role, values in self.anchors.items()}
        index = np.unravel_index(cells, self.shape)
        return {self.axes[i].role: self.axes[i].values[index[i]] for i in self.horizontal}

    def index_along(self, axis: int, cells: np.ndarray) -> np.ndarray:
        """Return the index along one axis of cells that are given by their flat index."""
        return cells // math.prod(self.shape[axis + 1 :]) % self.shape[axis]

    def columns_of(self, cells: np.ndarray) -> np.ndarray:
        """Return the flat index in `surface` of cells that are given by their flat index."""
        columns = np.zeros_like(cells)
        for i in self.horizontal:
            columns = columns * self.shape[i] + self.index_along(i, cells)
        return columns

    def cells(self, block: Block) -> np.ndarray:
        """Return the flat index of each cell of a block."""
        ranges = [np.arange(part.start, part.stop) for part in block]
        return np.ravel(np.ravel_multi_index(np.ix_(*ranges), self.shape))


def positions(coordinates: dict[str, np.ndarray]) -> np.ndarray:
    """Return points (n, D) whose Euclidean distance is the one that lengths and radii refer to.

    On the Earth that is the chord in km. Cartesian directions come in the order of their names.
    """
    if LONGITUDE not in coordinates and LATITUDE not in coordinates:
        return np.stack([coordinates[role] for role in sorted(coordinates)], axis=-1)
    lon, lat = np.broadcast_arrays(
        *(np.radians(coordinates.get(role, 0.0)) for role in (LONGITUDE, LATITUDE))
    )
    across = np.cos(lat)
    return EARTH_RADIUS_KM * np.stack([across * np.cos(lon), across * np.sin(lon), np.sin(lat)], -1)


def lon_lat(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the longitudes and latitudes in whose direction the points (..., 3) lie."""
    x, y, z = np.moveaxis(points, -1, 0)
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def short_way(degrees: np.ndarray) -> np.ndarray:
    """Take a difference of longitudes the short way round. One that already is stays exactly as it was."""
    return degrees - 360 * np.round(degrees / 360)
