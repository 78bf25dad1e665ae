"""Local analysis: tapers, and the observations within reach of a batch of places."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import cKDTree


def gaspari_cohn(distance: np.ndarray) -> np.ndarray:
    """Gaspari and Cohn (1999, eq. 4.10), with distance in units of the radius at which it ends."""
    z = np.minimum(2 * distance, 2.0)
    near = 1 + z**2 * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    # Factorised, so that it reaches zero from above without cancellation.
    far = (2 - z) ** 4 * (2 * z**2 + 4 * z - 1) / (24 * np.maximum(z, 1))
    return np.where(z <= 1, near, far)


# The radius is inclusive, whatever the rounding of a distance that equals it.
_INCLUSIVE = 1 + 1e-12

TAPERS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "gaspari_cohn": gaspari_cohn,
    "gaspari_cohn_squared": lambda distance: gaspari_cohn(distance) ** 2,
    "step": lambda distance: (distance <= _INCLUSIVE).astype(float),
}


def vertical_taper(levels: np.ndarray, level: float, radius: float, taper: str) -> np.ndarray:
    """At `level`, the taper of observations at `levels`. One whose level is NaN counts in full."""
    return TAPERS[taper](np.nan_to_num(np.abs(levels - level) / radius))


class Neighbours:
    """Observations at `positions` (m, D), where axis i has period `periods[i]`, or none if that is 0.

    An observation whose position is NaN reaches every place in full. Each taper is multiplied by its
    observation's `weight`, which is the taper in the vertical.
    """

    def __init__(
        self,
        positions: np.ndarray,
        periods: np.ndarray,
        radius: float,
        taper: str,
        weight: np.ndarray | None = None,
    ) -> None:
        located = np.isfinite(positions).all(axis=1)
        self._weight = np.ones(len(positions)) if weight is None else weight
        counted = self._weight > 0
        self._located, self._everywhere = (
            np.flatnonzero(located & counted),
            np.flatnonzero(~located & counted),
        )
        self._periods, self._radius, self._taper = periods, radius, TAPERS[taper]
        self._tree = self._index(positions[self._located])

    def _wrap(self, positions: np.ndarray) -> np.ndarray:
        period = np.where(self._periods > 0, self._periods, 1)
        # Twice, since a tiny negative number modulo the period rounds to the period itself.
        return np.where(self._periods > 0, positions % period % period, positions)

    def _index(self, positions: np.ndarray) -> cKDTree:
        return cKDTree(self._wrap(positions), boxsize=self._periods if self._periods.any() else None)

    def counts(self, places: np.ndarray) -> np.ndarray:
        """How many observations lie within the radius of each of `places` (P, D)."""
        near = self._tree.query_ball_point(self._wrap(places), self._radius * _INCLUSIVE, return_length=True)
        return near + len(self._everywhere)

    def around(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The observations' rows and tapers, both (P, widest), padded with a taper of 0."""
        pairs = self._index(places).sparse_distance_matrix(
            self._tree, self._radius * _INCLUSIVE, output_type="ndarray"
        )
        pairs = pairs[np.argsort(pairs["i"] * self._tree.n + pairs["j"])]
        counts = np.bincount(pairs["i"], minlength=len(places))
        shared = len(self._everywhere)
        slot = shared + np.arange(len(pairs)) - (np.cumsum(counts) - counts)[pairs["i"]]
        rows = np.zeros((len(places), shared + counts.max()), dtype=np.intp)
        taper = np.zeros(rows.shape)
        rows[:, :shared], taper[:, :shared] = self._everywhere, 1.0
        rows[pairs["i"], slot] = self._located[pairs["j"]]
        taper[pairs["i"], slot] = self._taper(pairs["v"] / self._radius)
        return rows, taper * self._weight[rows]


def localise(values: np.ndarray, rows: np.ndarray, taper: np.ndarray) -> np.ndarray:
    """Each place's rows of S, d or E, times the square root of the taper (Hunt et al. 2007)."""
    local = values[rows]
    local *= np.sqrt(taper).reshape(taper.shape + (1,) * (values.ndim - 1))
    return local
