"""The cells between the columns of a mesh, and bilinear interpolation in them.

Every cell is a quadrilateral, given by its corners in order. A triangle repeats one, which makes the
interpolation in it linear.
"""

import numpy as np

# Two columns are neighbours across a seam if they are no further apart than this many steps beside it.
_STEPS = 1.5


def _between(index: np.ndarray) -> np.ndarray:
    return np.stack([index[:-1, :-1], index[:-1, 1:], index[1:, 1:], index[1:, :-1]], -1).reshape(-1, 4)


def _stitch(points: np.ndarray, edge: np.ndarray, other: np.ndarray, step: np.ndarray) -> np.ndarray | None:
    """The cells between two lines of columns, if those run side by side."""
    gap = _apart(points, edge, other)
    known = np.isfinite(gap + step)
    far = known & (gap > _STEPS * step)
    if far.sum() >= 0.2 * known.sum():
        return None
    return _between(np.stack([edge, other]))[~(far[:-1] | far[1:])]


def _apart(points: np.ndarray, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.linalg.norm(points[one] - points[other], axis=1)


def closes(points: np.ndarray, index: np.ndarray) -> np.ndarray | None:
    """The cells across the seam, if the rows of `index` close on themselves."""
    if index.shape[1] < 4:
        return None
    step = np.maximum(_apart(points, index[:, 0], index[:, 1]), _apart(points, index[:, -1], index[:, -2]))
    return _stitch(points, index[:, -1], index[:, 0], step)


def _seams(points: np.ndarray, index: np.ndarray) -> list[np.ndarray]:
    """The cells across a seam, and then across a fold of the first or last row."""
    seam = closes(points, index)
    if seam is None:
        return []
    found = [seam]
    for edge, inner in ((index[-1], index[-2]), (index[0], index[1])):
        # A tripolar grid's last row faces itself, backwards, and shifted by how the grid is staggered.
        facing = [np.roll(edge[::-1], shift) for shift in (0, 1, -1)]
        other = min(facing, key=lambda each: float(np.nansum(_apart(points, edge, each))))
        step = _apart(points, edge, inner)
        fold = _stitch(points, edge, other, np.maximum(step, np.nan_to_num(step).mean() / _STEPS))
        found += [] if fold is None else [fold]
    return found


def of_lattice(points: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The cells of a curvilinear grid. One whose corner has no position is the triangle of the others."""
    index = np.arange(len(points), dtype=np.int32).reshape(shape)
    cells = np.concatenate([_between(index), *_seams(points, index), *_seams(points, index.T)])
    placed = np.isfinite(points[:, 0])
    if placed.all():
        return cells
    cells = cells[placed[cells].sum(axis=1) >= 3]
    return np.where(placed[cells], cells, np.roll(cells, 1, axis=1))


def of_faces(points: np.ndarray, faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Polygons cut into a fan of cells, and the polygon that each is from."""
    last = faces.shape[1] - 1
    fans = [faces[:, np.minimum([0, first, first + 1, first + 2], last)] for first in range(1, last, 2)]
    cells, owner = np.concatenate(fans), np.tile(np.arange(len(faces)), len(fans))
    real = (cells[:, 1] != cells[:, 2]) & np.isfinite(points[:, 0])[cells].all(axis=1)
    return cells[real], owner[real]


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def bilinear(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For cells (n, 4, 2): the weights (n, 4) of the origin, and how far from it they end, 0 if it is inside.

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
