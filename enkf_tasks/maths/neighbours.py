"""The observations within reach of a batch of places, and of each other."""

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import cKDTree

from enkf_tasks.maths.localisation import INCLUSIVE, TAPERS


class Neighbours:
    """Observations at `positions` (m, D), where axis i has period `periods[i]`, or none if that is 0.

    `radius` is one for all, or each observation's own. An observation whose position is NaN reaches every
    place in full. Each taper is multiplied by its observation's `weight`, which is the taper in the vertical.
    """

    def __init__(
        self,
        positions: np.ndarray,
        periods: np.ndarray,
        radius: np.ndarray | float,
        taper: str,
        weight: np.ndarray | None = None,
    ) -> None:
        located = np.isfinite(positions).all(axis=1)
        self._weight = np.ones(len(positions)) if weight is None else weight
        counted = self._weight > 0
        self._everywhere = np.flatnonzero(~located & counted)
        self._positions, self._periods, self._taper = positions, periods, TAPERS[taper]
        self._radius = np.broadcast_to(radius, len(positions))
        # For each radius, its observations and their tree.
        self._groups: dict[float, tuple[np.ndarray, cKDTree]] = {}
        for each in np.unique(self._radius):
            rows = np.flatnonzero(located & counted & (self._radius == each))
            self._groups[each] = rows, self._index(positions[rows])

    def _wrap(self, positions: np.ndarray) -> np.ndarray:
        period = np.where(self._periods > 0, self._periods, 1)
        # Twice, since a tiny negative number modulo the period rounds to the period itself.
        return np.where(self._periods > 0, positions % period % period, positions)

    def _index(self, positions: np.ndarray) -> cKDTree:
        return cKDTree(self._wrap(positions), boxsize=self._periods if self._periods.any() else None)

    def _pairs(self, points: np.ndarray, radius: float | None = None) -> list[np.ndarray]:
        """Point, row and taper of each pair within `radius`, or else within the observation's own."""
        index, found = self._index(points), []
        for own, (rows, tree) in self._groups.items():
            pairs = index.sparse_distance_matrix(tree, (radius or own) * INCLUSIVE, output_type="ndarray")
            found.append((pairs["i"], rows[pairs["j"]], self._taper(pairs["v"] / (radius or own))))
        return [np.concatenate(parts) for parts in zip(*found, strict=True)]

    def counts(self, places: np.ndarray) -> np.ndarray:
        """How many observations reach each of `places` (P, D)."""
        near = [
            tree.query_ball_point(self._wrap(places), radius * INCLUSIVE, return_length=True)
            for radius, (_, tree) in self._groups.items()
        ]
        return np.sum(near, axis=0) + len(self._everywhere)

    def around(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The observations' rows and tapers, both (P, widest), padded with a taper of 0."""
        pairs = self._pairs(places)
        order = np.argsort(pairs[0] * len(self._weight) + pairs[1])
        place, row, value = (each[order] for each in pairs)
        counts = np.bincount(place, minlength=len(places))
        shared = len(self._everywhere)
        slot = shared + np.arange(len(place)) - (np.cumsum(counts) - counts)[place]
        rows = np.zeros((len(places), shared + counts.max()), dtype=np.intp)
        taper = np.zeros(rows.shape)
        rows[:, :shared], taper[:, :shared] = self._everywhere, 1.0
        rows[place, slot], taper[place, slot] = row, value
        return rows, taper * self._weight[rows]

    def reach_of(self, rows: np.ndarray) -> csr_array:
        """(rows, m): the taper of each of these observations at all the others, with no `weight`."""
        located, parts = np.isfinite(self._positions[rows]).all(axis=1), []
        for radius in np.unique(self._radius[rows[located]]):
            chosen = np.flatnonzero(located & (self._radius[rows] == radius))
            first, second, taper = self._pairs(self._positions[rows[chosen]], radius)
            parts.append((chosen[first], second, taper))
        for chosen, reached in ((located, self._everywhere), (~located, np.arange(len(self._weight)))):
            first = np.repeat(np.flatnonzero(chosen), len(reached))
            parts.append((first, np.tile(reached, chosen.sum()), np.ones(len(first))))
        first, second, taper = map(np.concatenate, zip(*parts, strict=True))
        return csr_array((taper, (first, second)), (len(rows), len(self._weight)))
