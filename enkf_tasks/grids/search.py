"""Finding the columns around points, on any grid."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from enkf_tasks.grids import quadrilaterals
from enkf_tasks.grids.grid import DEGREES, EARTH_RADIUS_KM, Grid, Mesh, short_way
from enkf_tasks.grids.interpolation import EDGE, Stencil, stencil
from enkf_tasks.grids.triangles import delaunay

_POINTS_PER_PASS = 2**13
# A point with no connectivity speaks for as far as this many of its neighbours reach.
_NEIGHBOURS = 8


def _tree(points: np.ndarray) -> Any:
    # Imported here, since a member's job imports this module and must start without scipy.
    from scipy.spatial import cKDTree

    return cKDTree(points, balanced_tree=False, compact_nodes=False)


def _nowhere(count: int, corners: int) -> Stencil:
    return Stencil(np.zeros((count, corners), np.intp), np.zeros((count, corners)), np.zeros(count, bool))


def _put(target: Stencil, rows: np.ndarray, index: np.ndarray, weight: np.ndarray | float) -> None:
    target.index[rows], target.weight[rows], target.inside[rows] = index, weight, True


class _Points:
    """The columns or the nodes of a mesh, flat."""

    def __init__(self, mesh: Mesh, x: np.ndarray, y: np.ndarray) -> None:
        self.mesh, self.x, self.y = mesh, x.ravel().astype(float), y.ravel().astype(float)
        self.positions = mesh.points(self.x, self.y)
        self._placed = np.flatnonzero(np.isfinite(self.x))

    @cached_property
    def _index(self) -> Any:
        return _tree(self.positions[self._placed])

    def nearest(self, positions: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Distances and points, both (n, count) if there are so many."""
        distance, found = self._index.query(positions, np.arange(min(count, len(self._placed))) + 1)
        return distance, self._placed[found]

    def offsets(self, index: np.ndarray, x: np.ndarray, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Points (n, k) as seen from n targets, on a plane (n, k, 2), where cells are of about `size`.

        On the Earth that plane is longitude and latitude, so that a field linear in those is interpolated
        exactly. Near a pole, where they fail, it is the tangent plane, on which great circles are straight.
        """
        east, north = self.x[index] - x[:, None], self.y[index] - y[:, None]
        if self.mesh.units != DEGREES:
            return np.stack([east, north], axis=-1)
        east, north, lat = (
            np.radians(short_way(east)),
            np.radians(north),
            np.radians(y)[:, None],
        )
        found = np.stack([east * np.cos(lat), north], axis=-1)
        polar = 90 - np.abs(y) < np.clip(np.degrees(4 * size / EARTH_RADIUS_KM), 5, 30)
        east, other, lat = east[polar], (north + lat)[polar], lat[polar]
        up = np.sin(lat) * np.sin(other) + np.cos(lat) * np.cos(other) * np.cos(east)
        ahead = np.cos(lat) * np.sin(other) - np.sin(lat) * np.cos(other) * np.cos(east)
        found[polar] = (
            np.stack([np.cos(other) * np.sin(east), ahead], axis=-1) / np.maximum(up, 1e-3)[..., None]
        )
        return EARTH_RADIUS_KM * found


class _Cells:
    """Quadrilaterals between points. Those of about one size share a tree, so that a search finds few."""

    def __init__(self, points: _Points, cells: np.ndarray) -> None:
        self._points, self._cells = points, cells
        corners = [points.positions[cells[:, k]] for k in range(4)]
        centre = np.asarray(sum(corners)) / 4
        squares = [np.einsum("ij,ij->i", each := corner - centre, each) for corner in corners]
        # With room for the bulge of the sphere, and of a parallel.
        self._radius = 1.1 * np.sqrt(np.max(squares, axis=0))
        self._size = float(np.median(self._radius)) if len(cells) else 0.0
        rank = np.frexp(self._radius)[1]
        groups = (np.flatnonzero((rank == each) & (self._radius > 0)) for each in np.unique(rank))
        self._trees = [(rows, _tree(centre[rows]), self._radius[rows].max()) for rows in groups if len(rows)]

    def around(self, x: np.ndarray, y: np.ndarray, wet: np.ndarray | None) -> tuple[Stencil, np.ndarray]:
        """The corners around each point, and the number of their cell."""
        targets = _tree(self._points.mesh.points(x, y))
        pairs = [np.empty((2, 0), np.intp)]
        for rows, tree, reach in self._trees:
            near = targets.sparse_distance_matrix(tree, reach, output_type="ndarray")
            near = near[near["v"] <= self._radius[rows[near["j"]]]]
            pairs.append(np.stack([near["i"], rows[near["j"]]]))
        point, cell = np.concatenate(pairs, axis=1)
        corners, radius = self._cells[cell], self._radius[cell]
        offsets = self._points.offsets(corners, x[point], y[point], np.full(len(cell), self._size))
        weight, miss = quadrilaterals.bilinear(offsets)
        miss = miss / radius
        if self._points.mesh.units == DEGREES:
            # A cell around the pole, or across the far meridian, is torn apart on the plane.
            miss[np.abs(offsets).max(axis=(1, 2), initial=0) > 8 * radius] = np.inf
        # Cells overlap in halos, in folds, and where a grid is bent over land. The wettest is the real one.
        water = np.zeros(len(cell)) if wet is None else (weight * wet[corners]).sum(axis=1).round(6)
        order = np.lexsort((cell, radius, -water, np.maximum(miss, 1e-9), point))
        order = order[miss[order] <= 2 * EDGE]
        best = order[np.diff(point[order], prepend=-1) > 0]
        found, number = _nowhere(len(x), 4), np.zeros(len(x), np.intp)
        _put(found, point[best], corners[best], weight[best])
        number[point[best]] = cell[best]
        return found, number


Search = Callable[[np.ndarray, np.ndarray], Stencil]


def _curvilinear(mesh: Mesh, wet: np.ndarray) -> Search:
    columns = _Points(mesh, mesh.x, mesh.y)
    cells = _Cells(columns, quadrilaterals.of_lattice(columns.positions, mesh.x.shape))
    if mesh.placed.all():
        return lambda x, y: cells.around(x, y, wet)[0]
    gaps = np.pad(~mesh.placed, 1)
    by_gap = np.lib.stride_tricks.sliding_window_view(gaps, (3, 3)).any(axis=(2, 3)).ravel()

    def search(x: np.ndarray, y: np.ndarray) -> Stencil:
        """Beside columns with no position there are no cells, and each column serves half a step around."""
        found = cells.around(x, y, wet)[0]
        rows = np.flatnonzero(~found.inside)
        distance, column = columns.nearest(mesh.points(x[rows], y[rows]), 1)
        step = columns.nearest(columns.positions[column[:, 0]], 2)[0][:, -1]
        near = by_gap[column[:, 0]] & (distance[:, 0] <= 0.51 * step)
        _put(found, rows[near], column[near], np.eye(4)[0])
        return found

    return search


def _scattered(mesh: Mesh) -> Search:
    columns = _Points(mesh, mesh.x, mesh.y)

    def search(x: np.ndarray, y: np.ndarray) -> Stencil:
        found, targets = _nowhere(len(x), 3), mesh.points(x, y)
        distance, near = columns.nearest(targets, 6)
        reach = columns.nearest(columns.positions[near.ravel()], _NEIGHBOURS + 1)[0][:, -1].reshape(
            near.shape
        )
        # Further off there is a hole or a bay in the mesh, which no triangle may span.
        rows = np.flatnonzero((distance <= reach).any(axis=1))
        for count in (16, 96):
            candidates = columns.nearest(targets[rows], count)[1]
            offsets = columns.offsets(candidates, x[rows], y[rows], reach[rows, 0] / 2)
            chosen, weight, miss = delaunay(offsets)
            inside = miss <= EDGE * reach[rows, 0]
            _put(found, rows[inside], np.take_along_axis(candidates, chosen, 1)[inside], weight[inside])
            rows = rows[~inside]
        return found

    return search


def _on_nodes(mesh: Mesh, faces: np.ndarray, wet: np.ndarray) -> Search:
    nodes = _Points(mesh, mesh.x, mesh.y)
    cells = _Cells(nodes, quadrilaterals.of_faces(nodes.positions, faces)[0])
    return lambda x, y: cells.around(x, y, wet)[0]


def _on_faces(mesh: Mesh, faces: np.ndarray, corners: np.ndarray) -> Search:
    """Between the centres of the faces that touch the one around a point, so never across a spit of land."""
    nodes, centres = _Points(mesh, *corners), _Points(mesh, mesh.x, mesh.y)
    pieces, owner = quadrilaterals.of_faces(nodes.positions, faces)
    cells = _Cells(nodes, pieces)

    def search(x: np.ndarray, y: np.ndarray) -> Stencil:
        around, piece = cells.around(x, y, None)
        found, rows = _nowhere(len(x), 3), np.flatnonzero(around.inside)
        face = owner[piece[rows]]
        distance, candidates = centres.nearest(mesh.points(x[rows], y[rows]), 24)
        touching = (faces[candidates][..., None] == faces[face][:, None, None]).any(axis=(2, 3))
        offsets = centres.offsets(candidates, x[rows], y[rows], distance[:, -1] / 3)
        chosen, weight, miss = delaunay(np.where(touching[..., None], offsets, np.nan))
        _put(found, rows, np.take_along_axis(candidates, chosen, 1), weight)
        # Between the outermost centres and the boundary, a face has its own value.
        rim = ~(miss <= EDGE * distance[:, -1] / 3)
        _put(found, rows[rim], face[rim, None], np.eye(3)[0])
        return found

    return search


def columns_around(surface: Grid, at: dict[str, np.ndarray], count: int, wet: np.ndarray) -> Stencil:
    """The columns around points, given their coordinates by role. Dry ones among them keep their weight."""
    if not (mesh := surface.mesh):
        return stencil(surface, [at[axis.role] for axis in surface.axes], count)
    if mesh.faces is not None and mesh.nodes is not None:
        search, corners = _on_faces(mesh, mesh.faces, mesh.nodes), 3
    elif mesh.faces is not None:
        search, corners = _on_nodes(mesh, mesh.faces, wet.ravel()), 4
    elif mesh.x.ndim == 2 and min(mesh.x.shape) > 1:
        search, corners = _curvilinear(mesh, wet.ravel()), 4
    else:
        search, corners = _scattered(mesh), 3
    x, y = (at[role] for role in mesh.roles)
    known = np.flatnonzero((np.abs(x) < 1e19) & (np.abs(y) <= (90 if surface.spherical else 1e19)))
    # Stations report again and again from one spot. Sorting also keeps each pass in one part of the mesh.
    spots, spot = np.unique(y[known] + 1j * x[known], return_inverse=True)
    parts = [
        search(part.imag, part.real)
        for part in (
            spots[first : first + _POINTS_PER_PASS] for first in range(0, len(spots), _POINTS_PER_PASS)
        )
    ]
    found = _nowhere(count, corners)
    for name in ("index", "weight", "inside") if parts else ():
        getattr(found, name)[known] = np.concatenate([getattr(part, name) for part in parts])[spot]
    return found
