"""Interpolation on curvilinear and unstructured meshes. `columns_around` is the way in, for any grid.

Where a mesh has cells, each is a quadrilateral, given by its corners in order, and interpolation in it is
bilinear. A triangle repeats one corner, which makes the interpolation linear. Between scattered points it is
linear in the Delaunay triangle.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from enkf_tasks.grids.grid import DEGREES, EARTH_RADIUS_KM, Grid, Mesh, short_way
from enkf_tasks.grids.interpolation import EDGE, Stencil, stencil

# Two columns are neighbours across a seam if they are no further apart than this many steps beside it.
_SEAM_STEPS = 1.5
# The search for a Delaunay triangle starts from one so large that its corners are given up whenever possible.
_START_SIZE = 1e3
_START_TRIANGLE = _START_SIZE * np.array([[np.cos(angle), np.sin(angle)] for angle in (0.3, 2.4, 4.5)])
_MOST_PIVOTS = 60
_POINTS_PER_PASS = 2**13
# In a mesh with no connectivity, a point serves the region out to this many of its nearest neighbours.
_NEIGHBOURS = 8

# Takes the x and y of some points, and returns the columns around them.
Search = Callable[[np.ndarray, np.ndarray], Stencil]


def _cells_between(index: np.ndarray) -> np.ndarray:
    """Return the corners (cells, 4) of the cells between the columns of a 2-D array of indices."""
    return np.stack([index[:-1, :-1], index[:-1, 1:], index[1:, 1:], index[1:, :-1]], -1).reshape(-1, 4)


def _stitch(points: np.ndarray, edge: np.ndarray, other: np.ndarray, step: np.ndarray) -> np.ndarray | None:
    """Return the cells between two lines of columns, or None unless those run side by side."""
    gap = _distances(points, edge, other)
    known = np.isfinite(gap + step)
    far = known & (gap > _SEAM_STEPS * step)
    if far.sum() >= 0.2 * known.sum():
        return None
    return _cells_between(np.stack([edge, other]))[~(far[:-1] | far[1:])]


def _distances(points: np.ndarray, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.linalg.norm(points[one] - points[other], axis=1)


def cells_across_seam(points: np.ndarray, index: np.ndarray) -> np.ndarray | None:
    """Return the cells across the seam, or None unless the rows of `index` close on themselves."""
    if index.shape[1] < 4:
        return None
    step = np.maximum(
        _distances(points, index[:, 0], index[:, 1]), _distances(points, index[:, -1], index[:, -2])
    )
    return _stitch(points, index[:, -1], index[:, 0], step)


def _seams(points: np.ndarray, index: np.ndarray) -> list[np.ndarray]:
    """Return the cells across a seam, and then those across a fold of the first or last row."""
    seam = cells_across_seam(points, index)
    if seam is None:
        return []
    found = [seam]
    for edge, inner in ((index[-1], index[-2]), (index[0], index[1])):
        # A tripolar grid's last row faces itself, backwards, and shifted by how the grid is staggered.
        facing = [np.roll(edge[::-1], shift) for shift in (0, 1, -1)]
        other = min(facing, key=lambda each: float(np.nansum(_distances(points, edge, each))))
        step = _distances(points, edge, inner)
        fold = _stitch(points, edge, other, np.maximum(step, np.nan_to_num(step).mean() / _SEAM_STEPS))
        found += [] if fold is None else [fold]
    return found


def _cells_of_curvilinear(points: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return the cells of a curvilinear grid. A cell with an unplaced corner is the others' triangle."""
    index = np.arange(len(points), dtype=np.int32).reshape(shape)
    cells = np.concatenate([_cells_between(index), *_seams(points, index), *_seams(points, index.T)])
    placed = np.isfinite(points[:, 0])
    if placed.all():
        return cells
    cells = cells[placed[cells].sum(axis=1) >= 3]
    return np.where(placed[cells], cells, np.roll(cells, 1, axis=1))


def _cells_of_faces(points: np.ndarray, faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut each polygon into a fan of cells, and return them with the polygon that each is from."""
    last = faces.shape[1] - 1
    fans = [faces[:, np.minimum([0, first, first + 1, first + 2], last)] for first in range(1, last, 2)]
    cells, owner = np.concatenate(fans), np.tile(np.arange(len(faces)), len(fans))
    real = (cells[:, 1] != cells[:, 2]) & np.isfinite(points[:, 0])[cells].all(axis=1)
    return cells[real], owner[real]


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def bilinear(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the origin's weights (n, 4) in cells (n, 4, 2), and how far outside each cell it lies.

    The origin is a + u e + v f + u v g. Crossing that with e + v g leaves a quadratic in v.
    """
    a, b, c, d = corners.swapaxes(0, 1)
    e, f, g = b - a, d - a, a - b + c - d
    square, linear, constant = _cross(f, g), _cross(a, g) + _cross(f, e), _cross(a, e)
    # This form of the roots holds for a parallelogram too, where the quadratic term is zero.
    half = -(linear + np.copysign(np.sqrt(np.maximum(linear**2 - 4 * square * constant, 0)), linear)) / 2
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        v = np.clip(np.nan_to_num(np.stack([constant / half, half / square])), 0, 1)
        start, along = a + v[..., None] * f, e + v[..., None] * g
        u = np.clip(np.nan_to_num(-(start * along).sum(axis=-1) / (along**2).sum(axis=-1)), 0, 1)
    miss = np.linalg.norm(start + u[..., None] * along, axis=-1)
    u, v = (np.where(miss[0] <= miss[1], each[0], each[1]) for each in (u, v))
    return np.stack([(1 - u) * (1 - v), u * (1 - v), u * v, (1 - u) * v], axis=1), miss.min(axis=0)


def delaunay(offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the Delaunay triangle around the origin, among candidate points (n, k, 2) that are NaN for none.

    Returns the three corners (n, 3), their weights, and about how far outside the candidates' hull the origin
    lies.

    Triangulating a million points takes longer than all the rest of `enkf check`, and triangulating only
    those near the targets would make one target's weights depend on the others. So each target finds its own
    triangle: of all weights w >= 0 that reproduce it, Delaunay's have the least sum of w |point - target|^2
    (Rajan 1994). That is a linear programme with three constraints, solved here for all targets at once.
    """
    count = len(offsets)
    absent = np.isnan(offsets).any(axis=-1)
    offsets = np.where(absent[..., None], 0, offsets)
    scale = np.abs(offsets).max(axis=(1, 2), initial=1e-300)
    points = np.concatenate(
        [np.broadcast_to(_START_TRIANGLE, (count, 3, 2)), offsets / scale[:, None, None]], axis=1
    )
    cost = (points**2).sum(axis=-1)
    cost[:, :3] *= _START_SIZE
    cost[:, 3:][absent] = np.inf
    points = np.concatenate([points, np.ones((*points.shape[:2], 1))], axis=-1)
    chosen, weight = np.tile(np.arange(3), (count, 1)), np.empty((count, 3))
    rows = np.arange(count)
    for step in range(_MOST_PIVOTS):
        corners = points[rows[:, None], chosen[rows]]
        # Row j of the inverse gives the barycentric coordinate j of any point (x, y, 1).
        inverse = np.cross(corners[:, [1, 2, 0]], corners[:, [2, 0, 1]])
        inverse /= (inverse[:, 0] * corners[:, 0]).sum(axis=-1)[:, None, None]
        weight[rows] = np.maximum(inverse[..., 2], 0)
        costs = cost[rows[:, None], chosen[rows]]
        plane = (costs[..., None] * inverse).sum(axis=1)
        # The gain is positive for the points inside the triangle's circumcircle.
        gain = (points[rows] * plane[:, None]).sum(axis=-1) - cost[rows]
        gain[:, :3] = 0
        best = gain.argmax(axis=1)
        going = gain.max(axis=1) > 1e-11 * np.abs(plane).max(axis=1)
        rows, best, inverse = rows[going], best[going], inverse[going]
        if not len(rows) or step == _MOST_PIVOTS - 1:
            break
        share = (inverse * points[rows, best][:, None]).sum(axis=-1)
        room = np.divide(weight[rows], share, out=np.full(share.shape, np.inf), where=share > 1e-10)
        chosen[rows, room.argmin(axis=1)] = best
    real = chosen >= 3
    miss = (weight * ~real).sum(axis=1) * _START_SIZE * scale
    weight *= real
    weight /= np.maximum(weight.sum(axis=1, keepdims=True), 1e-300)
    return np.maximum(chosen - 3, 0), weight, miss


def _tree(points: np.ndarray) -> Any:
    # Imported here, since a member's job imports this module and must start without scipy.
    from scipy.spatial import cKDTree

    return cKDTree(points, balanced_tree=False, compact_nodes=False)


def _nowhere(count: int, corners: int) -> Stencil:
    return Stencil(np.zeros((count, corners), np.intp), np.zeros((count, corners)), np.zeros(count, bool))


def _put(target: Stencil, rows: np.ndarray, index: np.ndarray, weight: np.ndarray | float) -> None:
    target.index[rows], target.weight[rows], target.inside[rows] = index, weight, True


class _Points:
    """The columns or the nodes of a mesh, flattened, with a search for the nearest ones."""

    def __init__(self, mesh: Mesh, x: np.ndarray, y: np.ndarray) -> None:
        self.mesh, self.x, self.y = mesh, x.ravel().astype(float), y.ravel().astype(float)
        self.positions = mesh.points(self.x, self.y)
        self._placed = np.flatnonzero(np.isfinite(self.x))

    @cached_property
    def _index(self) -> Any:
        return _tree(self.positions[self._placed])

    def nearest(self, positions: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the distances and indices of the nearest points, both (n, count) if there are so many."""
        distance, found = self._index.query(positions, np.arange(min(count, len(self._placed))) + 1)
        return distance, self._placed[found]

    def offsets(self, index: np.ndarray, x: np.ndarray, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Project points (n, k) onto a plane around each of n targets, as (n, k, 2).

        `size` is about that of the cells. On the Earth the plane is that of longitude and latitude, so that a
        field which is linear in those is interpolated exactly. Near a pole, where they fail, it is the
        tangent plane, on which great circles are straight.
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


class _Quadrilaterals:
    """The cells between points. Those of about one size share a tree, so that a search finds few."""

    def __init__(self, points: _Points, cells: np.ndarray) -> None:
        self._points, self._cells = points, cells
        corners = [points.positions[cells[:, k]] for k in range(4)]
        centre = np.asarray(sum(corners)) / 4
        squares = [np.einsum("ij,ij->i", each := corner - centre, each) for corner in corners]
        # The factor leaves room for the bulge of the sphere, and of a parallel.
        self._radius = 1.1 * np.sqrt(np.max(squares, axis=0))
        self._size = float(np.median(self._radius)) if len(cells) else 0.0
        rank = np.frexp(self._radius)[1]
        groups = (np.flatnonzero((rank == each) & (self._radius > 0)) for each in np.unique(rank))
        self._trees = [(rows, _tree(centre[rows]), self._radius[rows].max()) for rows in groups if len(rows)]

    def around(self, x: np.ndarray, y: np.ndarray, active: np.ndarray | None) -> tuple[Stencil, np.ndarray]:
        """Return the corners around each point, and the index of their cell."""
        targets = _tree(self._points.mesh.points(x, y))
        pairs = [np.empty((2, 0), np.intp)]
        for rows, tree, reach in self._trees:
            near = targets.sparse_distance_matrix(tree, reach, output_type="ndarray")
            near = near[near["v"] <= self._radius[rows[near["j"]]]]
            pairs.append(np.stack([near["i"], rows[near["j"]]]))
        point, cell = np.concatenate(pairs, axis=1)
        corners, radius = self._cells[cell], self._radius[cell]
        offsets = self._points.offsets(corners, x[point], y[point], np.full(len(cell), self._size))
        weight, miss = bilinear(offsets)
        miss = miss / radius
        if self._points.mesh.units == DEGREES:
            # A cell around the pole, or across the far meridian, is torn apart on the plane.
            miss[np.abs(offsets).max(axis=(1, 2), initial=0) > 8 * radius] = np.inf
        # Cells overlap in halos, in folds, and where a grid is bent over land. The real one is the one
        # with the most weight on active corners.
        active_weight = (
            np.zeros(len(cell)) if active is None else (weight * active[corners]).sum(axis=1).round(6)
        )
        order = np.lexsort((cell, radius, -active_weight, np.maximum(miss, 1e-9), point))
        order = order[miss[order] <= 2 * EDGE]
        best = order[np.diff(point[order], prepend=-1) > 0]
        found, number = _nowhere(len(x), 4), np.zeros(len(x), np.intp)
        _put(found, point[best], corners[best], weight[best])
        number[point[best]] = cell[best]
        return found, number


def _curvilinear(mesh: Mesh, active: np.ndarray) -> Search:
    """Return the search on a curvilinear grid."""
    columns = _Points(mesh, mesh.x, mesh.y)
    cells = _Quadrilaterals(columns, _cells_of_curvilinear(columns.positions, mesh.x.shape))
    if mesh.placed.all():
        return lambda x, y: cells.around(x, y, active)[0]
    gaps = np.pad(~mesh.placed, 1)
    by_gap = np.lib.stride_tricks.sliding_window_view(gaps, (3, 3)).any(axis=(2, 3)).ravel()

    def search(x: np.ndarray, y: np.ndarray) -> Stencil:
        """Also serve half a step around each column beside unplaced ones, where there are no cells."""
        found = cells.around(x, y, active)[0]
        rows = np.flatnonzero(~found.inside)
        distance, column = columns.nearest(mesh.points(x[rows], y[rows]), 1)
        step = columns.nearest(columns.positions[column[:, 0]], 2)[0][:, -1]
        near = by_gap[column[:, 0]] & (distance[:, 0] <= 0.51 * step)
        _put(found, rows[near], column[near], np.eye(4)[0])
        return found

    return search


def _scattered(mesh: Mesh) -> Search:
    """Return the search among points that have no connectivity."""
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


def _shared_positions(mesh: Mesh, areas: np.ndarray, active: np.ndarray) -> tuple[Search, int]:
    """Return the search among points that each have several columns, and how many columns it gives.

    The value at a point is the mean of its active columns, weighted by their areas. A point with none keeps
    a masked column, if it has one, so that it counts as masked.
    """
    columns = np.flatnonzero(mesh.placed & ((areas > 0) | ~active))
    spots, spot = np.unique(mesh.y[columns] + 1j * mesh.x[columns].astype(float), return_inverse=True)
    weight = (areas * active)[columns]
    has_active = np.bincount(spot, weight)[spot] > 0
    weight[~has_active] = 1
    kept = np.flatnonzero(weight > 0)
    kept = kept[np.argsort(spot[kept], kind="stable")]
    spot = spot[kept]
    rank = np.arange(len(kept)) - np.searchsorted(spot, spot)
    index = np.zeros((len(spots), rank.max(initial=0) + 1), np.intp)
    share = np.zeros(index.shape)
    # The unused entries repeat a column of their own position, with no weight.
    index[spot] = columns[kept, None]
    index[spot, rank], share[spot, rank] = columns[kept], weight[kept]
    share /= share.sum(axis=1, keepdims=True)
    among_spots, width = _scattered(Mesh(mesh.names, mesh.units, spots.imag, spots.real)), 3 * index.shape[1]

    def search(x: np.ndarray, y: np.ndarray) -> Stencil:
        found = among_spots(x, y)
        weights = found.weight[..., None] * share[found.index]
        return Stencil(index[found.index].reshape(-1, width), weights.reshape(-1, width), found.inside)

    return search, width


def _on_nodes(mesh: Mesh, faces: np.ndarray, active: np.ndarray) -> Search:
    """Return the search for values on the nodes of a mesh with faces."""
    nodes = _Points(mesh, mesh.x, mesh.y)
    cells = _Quadrilaterals(nodes, _cells_of_faces(nodes.positions, faces)[0])
    return lambda x, y: cells.around(x, y, active)[0]


def _on_faces(mesh: Mesh, faces: np.ndarray, corners: np.ndarray) -> Search:
    """Return the search for values on the faces of a mesh.

    It interpolates between the centres of the faces that touch the one around a point, and so never across a
    spit of land.
    """
    nodes, centres = _Points(mesh, *corners), _Points(mesh, mesh.x, mesh.y)
    pieces, owner = _cells_of_faces(nodes.positions, faces)
    cells = _Quadrilaterals(nodes, pieces)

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


def columns_around(surface: Grid, at: dict[str, np.ndarray], count: int, active: np.ndarray) -> Stencil:
    """Return the columns around points, given their coordinates by role. Masked columns keep their weight."""
    if not (mesh := surface.mesh):
        return stencil(surface, [at[axis.role] for axis in surface.axes], count)
    if mesh.faces is not None and mesh.nodes is not None:
        search, corners = _on_faces(mesh, mesh.faces, mesh.nodes), 3
    elif mesh.faces is not None:
        search, corners = _on_nodes(mesh, mesh.faces, active.ravel()), 4
    elif mesh.x.ndim == 2 and min(mesh.x.shape) > 1:
        search, corners = _curvilinear(mesh, active.ravel()), 4
    elif mesh.areas is not None:
        search, corners = _shared_positions(mesh, mesh.areas, active.ravel())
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
