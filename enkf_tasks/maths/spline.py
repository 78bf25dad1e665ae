"""The mean-preserving spline through layers (Evensen 2003, appendix C).

Each layer holds a parabola whose mean is the layer's, with value and slope continuous at the interfaces.
The upper half of the top layer is constant, and the value at the bottom is the bottom layer's mean. Layers
lie on the last axis, top first. No column's result depends on the others, not even in its rounding.
"""

from dataclasses import dataclass

import numpy as np

# A layer with less than this share of its column is empty. Models keep vanished layers a millimetre or less
# thick, with stale values in them, and the spline would pass through those.
EMPTY = 1e-5


@dataclass(frozen=True)
class Spline:
    """The splines of P columns of K layers. In each column, the first `count` (P,) layers are in use.

    `depths` and `values` (P, K + 1) are those of the interfaces, and `means` is (P, K).
    """

    count: np.ndarray
    depths: np.ndarray
    values: np.ndarray
    means: np.ndarray

    def at(self, column: np.ndarray, depth: np.ndarray) -> np.ndarray:
        """Return the value in each `column` at each `depth`, held constant beyond the top and bottom."""
        layer = np.zeros(np.broadcast_shapes(column.shape, depth.shape), np.intp)
        for k in range(1, self.means.shape[1]):
            layer += depth > self.depths[column, k]
        layer = np.minimum(layer, self.count[column] - 1)
        top, bottom = self.depths[column, layer], self.depths[column, layer + 1]
        s = np.clip((depth - top) / np.where(bottom > top, bottom - top, 1), 0, 1)
        mean = self.means[column, layer]
        above, below = self.values[column, layer] - mean, self.values[column, layer + 1] - mean
        # These are eqs. 94 and 98, written in the values at the interfaces.
        in_first = above + (below - above) * np.maximum(2 * s - 1, 0) ** 2
        in_others = above * (1 - s) * (1 - 3 * s) + below * s * (3 * s - 2)
        return mean + np.where(layer == 0, in_first, in_others)


def fit(thickness: np.ndarray, means: np.ndarray) -> Spline:
    """Return the splines through layers with this `thickness` (P, K) and these `means` (P, K).

    Empty layers are left out, and so are those of negative or NaN thickness. A column with no layer left has
    the first layer's value throughout.
    """
    h = np.where(thickness > 0, thickness, 0.0)
    used = h > EMPTY * np.cumsum(h, axis=1)[:, -1:]
    order = np.argsort(~used, axis=1, kind="stable")
    count = np.maximum(used.sum(axis=1), 1)
    h = np.take_along_axis(np.where(used, h, 0.0), order, axis=1)
    # The unused layers repeat the last one's mean, which keeps whatever they hold out of the sums.
    last = np.minimum(np.arange(h.shape[1]), count[:, None] - 1)
    u = np.take_along_axis(means, np.take_along_axis(order, last, axis=1), axis=1)
    depths = np.concatenate([np.zeros((len(h), 1)), np.cumsum(h, axis=1)], axis=1)
    return Spline(count, depths, _interface_values(h, u, count), u)


def _interface_values(h: np.ndarray, u: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Return the values (P, K + 1) at the interfaces, for the thicknesses h and the layer means u.

    Equal slopes at each interface (eq. 100) make a tridiagonal system, with a dominant diagonal.
    With e the values at its two interfaces, a layer's slope is (6 u - 4 e0 - 2 e1) / h at its top and (2 e0 +
    4 e1 - 6 u) / h at its bottom. For the first layer the latter is 4.8 (e1 - u) / h (eqs. 95-97).
    """
    columns, layers = h.shape
    # Elimination downwards leaves e[k] = offset[k] - factor[k] * e[k + 1].
    offset, factor = np.zeros((2, layers + 1, columns))
    for k in range(1, layers):
        inner = k < count
        total = np.where(inner, h[:, k - 1] + h[:, k], 1)
        upper, lower = np.where(inner, h[:, k] / total, 1), h[:, k - 1] / total
        previous, own, of_mean = (0.0, 4.8, 4.8) if k == 1 else (2.0, 4.0, 6.0)
        diagonal = upper * (own - previous * factor[k - 1]) + 4 * lower
        known = upper * (of_mean * u[:, k - 1] - previous * offset[k - 1]) + 6 * lower * u[:, k]
        # From the bottom on, the value is the last mean (eq. 102).
        offset[k] = np.where(inner, known / diagonal, u[:, k])
        factor[k] = np.where(inner, 2 * lower / diagonal, 0)
    e = np.empty((columns, layers + 1))
    e[:, layers] = u[:, -1]
    for k in range(layers - 1, 0, -1):
        e[:, k] = offset[k] - factor[k] * e[:, k + 1]
    e[:, 0] = u[:, 0] - (e[:, 1] - u[:, 0]) / 5
    return e
