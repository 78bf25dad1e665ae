"""The observations within reach of a batch of places."""

import numpy as np
from scipy.spatial import cKDTree

from enkf_tasks.maths.localisation import INCLUSIVE, TAPERS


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
        near = self._tree.query_ball_point(self._wrap(places), self._radius * INCLUSIVE, return_length=True)
        return near + len(self._everywhere)

    def around(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The observations' rows and tapers, both (P, widest), padded with a taper of 0."""
        pairs = self._index(places).sparse_distance_matrix(
            self._tree, self._radius * INCLUSIVE, output_type="ndarray"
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
