"""Matérn correlations as sums of Gaussian ones, so that one generator of random fields serves all shapes.

The Matérn correlation of order nu at the distance x is the mean of exp(-x^2 / (4 s)), where s has the gamma
distribution of shape nu. Order 1/2 gives exp(-x), and order 3/2 gives (1 + x) exp(-x). The trapezoidal rule
in log(s) turns that mean into a short sum, whose lengths form a geometric series.
"""

import numpy as np

# For each shape: its order, the x at which its correlation is 1/e, and the ratio of successive lengths.
_MATERN = {"exponential": (0.5, 1.0, 2.0), "matern": (1.5, 2.1461932206205825, 1.7)}
# The terms at each end of the series that together weigh less than this are merged into the next.
_LEAST_TAIL = 0.005
# White noise may leave out this much correlation between the nearest cells; or that between usual neighbours,
# and the larger amount between cells that lie far closer, as they do at a pole.
_LOST_AT_NEIGHBOURS, _LOST_AT_CLOSEST = 0.005, 0.05


def gaussian_terms(shape: str, nearest: float = 0.0, usual: float = 0.0) -> list[tuple[float, float]]:
    """Return pairs of a weight and a length, such that the sum of weight exp(-(r / length)^2) has this shape.

    All distances are in units of the one at which the correlation is 1/e. `nearest` is the least distance
    between two cells, and `usual` that of a typical cell from its neighbour. Terms too short for such cells
    to show are costly to draw, and are merged into one of length 0, which stands for white noise.
    """
    if shape not in _MATERN:
        return [(1.0, 1.0)]
    order, reach, ratio = _MATERN[shape]
    lengths = ratio ** np.arange(-40.0, 6)
    s = (lengths * reach / 2) ** 2
    weights = s**order * np.exp(-s)
    total = np.cumsum(weights) / weights.sum()
    kept = slice(np.searchsorted(total, _LEAST_TAIL), np.searchsorted(total, 1 - _LEAST_TAIL) + 1)
    lengths, total = lengths[kept], np.append(total[kept][:-1], 1.0)
    weights = np.diff(total, prepend=0.0)

    def unseen(distance: float) -> np.ndarray:
        return np.cumsum(weights * np.exp(-((distance / lengths) ** 2))) <= _LOST_AT_NEIGHBOURS

    white = unseen(nearest) | (unseen(usual) & (total <= _LOST_AT_CLOSEST))
    terms = list(zip(weights[~white].tolist(), lengths[~white].tolist(), strict=True))
    return [*terms, (float(weights[white].sum()), 0.0)] if white.any() else terms
