"""Linear interpolation between scattered points, in the Delaunay triangle around each target.

Triangulating a million points takes longer than all the rest of `enkf check`, and triangulating only those
near the targets would make one target's weights depend on the others. So each finds its own triangle: of
all weights w >= 0 that reproduce the target, Delaunay's have the least sum of w |point - target|^2 (Rajan
1994). That is a linear programme with three constraints, solved here for all targets at once.
"""

import numpy as np

# The search starts from a triangle so large that its corners are given up whenever that is possible.
_FAR = 1e3
_START = _FAR * np.array([[np.cos(angle), np.sin(angle)] for angle in (0.3, 2.4, 4.5)])
_MOST_STEPS = 60


def delaunay(offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For candidates (n, k, 2) around the origin, NaN for none: three of them (n, 3), and their weights.

    The third result is about how far outside the candidates' hull the origin lies.
    """
    count = len(offsets)
    absent = np.isnan(offsets).any(axis=-1)
    offsets = np.where(absent[..., None], 0, offsets)
    scale = np.abs(offsets).max(axis=(1, 2), initial=1e-300)
    points = np.concatenate([np.broadcast_to(_START, (count, 3, 2)), offsets / scale[:, None, None]], axis=1)
    cost = (points**2).sum(axis=-1)
    cost[:, :3] *= _FAR
    cost[:, 3:][absent] = np.inf
    points = np.concatenate([points, np.ones((*points.shape[:2], 1))], axis=-1)
    chosen, weight = np.tile(np.arange(3), (count, 1)), np.empty((count, 3))
    rows = np.arange(count)
    for step in range(_MOST_STEPS):
        corners = points[rows[:, None], chosen[rows]]
        # Row j of the inverse gives the barycentric coordinate j of any point (x, y, 1).
        inverse = np.cross(corners[:, [1, 2, 0]], corners[:, [2, 0, 1]])
        inverse /= (inverse[:, 0] * corners[:, 0]).sum(axis=-1)[:, None, None]
        weight[rows] = np.maximum(inverse[..., 2], 0)
        costs = cost[rows[:, None], chosen[rows]]
        plane = (costs[..., None] * inverse).sum(axis=1)
        # Positive for the points inside the triangle's circumcircle.
        gain = (points[rows] * plane[:, None]).sum(axis=-1) - cost[rows]
        gain[:, :3] = 0
        best = gain.argmax(axis=1)
        going = gain.max(axis=1) > 1e-11 * np.abs(plane).max(axis=1)
        rows, best, inverse = rows[going], best[going], inverse[going]
        if not len(rows) or step == _MOST_STEPS - 1:
            break
        share = (inverse * points[rows, best][:, None]).sum(axis=-1)
        room = np.divide(weight[rows], share, out=np.full(share.shape, np.inf), where=share > 1e-10)
        chosen[rows, room.argmin(axis=1)] = best
    real = chosen >= 3
    miss = (weight * ~real).sum(axis=1) * _FAR * scale
    weight *= real
    weight /= np.maximum(weight.sum(axis=1, keepdims=True), 1e-300)
    return np.maximum(chosen - 3, 0), weight, miss
