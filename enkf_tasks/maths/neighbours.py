"""Finding the observations that lie within the localisation radius of some places, or of each other."""

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from enkf_tasks.maths.localisation import INCLUSIVE, TAPERS


def clusters(points: np.ndarray, most: int, widest: float = np.inf) -> list[np.ndarray]:
    """Return the indices of points (n, D) in compact groups, made by halving along the widest axis.

    Each group has at most `most` points, and fits a box whose diagonal is `widest`.
    """
    done, waiting = [], [np.arange(len(points))] if len(points) else []
    while waiting:
        own = points[part := waiting.pop()].T.copy()
        sides = own.max(axis=1) - own.min(axis=1)
        if len(part) <= most and sides @ sides <= widest**2:
            done.append(np.sort(part))
        else:
            order = part[np.argsort(own[sides.argmax()], kind="stable")]
            waiting += [order[len(part) // 2 :], order[: len(part) // 2]]
    return done


class Neighbours:
    """A search tree of the observations at `positions` (m, D), which gives their tapers at any place.

    Axis i has the period `periods[i]`, or none if that is 0. `radius` is one for all observations, or each
    one's own. An observation whose position is NaN counts in full at every place. Each taper is multiplied by
    its observation's `weight`, which is the taper in the vertical. A row is an observation's index.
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
        # The observations of each radius have a tree of their own.
        self._groups: dict[float, tuple[np.ndarray, cKDTree]] = {}
        for each in np.unique(self._radius):
            rows = np.flatnonzero(located & counted & (self._radius == each))
            self._groups[each] = rows, self._index(positions[rows])

    def _wrap(self, positions: np.ndarray) -> np.ndarray:
        period = np.where(self._periods > 0, self._periods, 1)
        # The modulo is taken twice, since that of a tiny negative number rounds to the period itself.
        return np.where(self._periods > 0, positions % period % period, positions)

    def _index(self, positions: np.ndarray) -> cKDTree:
        return cKDTree(self._wrap(positions), boxsize=self._periods if self._periods.any() else None)

    def _pairs(self, points: np.ndarray, radius: float | None = None) -> list[np.ndarray]:
        """Return the point, row and taper of each pair within `radius`, or within the observation's own."""
        index, found = self._index(points), []
        for own, (rows, tree) in self._groups.items():
            pairs = index.sparse_distance_matrix(tree, (radius or own) * INCLUSIVE, output_type="ndarray")
            found.append((pairs["i"], rows[pairs["j"]], self._taper(pairs["v"] / (radius or own))))
        return [np.concatenate(parts) for parts in zip(*found, strict=True)]

    def counts(self, places: np.ndarray) -> np.ndarray:
        """Return the number of observations within the radius of each of `places` (P, D)."""
        near = [
            tree.query_ball_point(self._wrap(places), radius * INCLUSIVE, return_length=True)
            for radius, (_, tree) in self._groups.items()
        ]
        return np.sum(near, axis=0) + len(self._everywhere)

    def reaches(self, places: np.ndarray) -> np.ndarray:
        """Return whether each place has any observation within the radius. This is faster than `counts`."""
        reached = np.full(len(places), len(self._everywhere) > 0)
        for radius, (_, tree) in self._groups.items():
            nearest, _ = tree.query(self._wrap(places[~reached]), distance_upper_bound=radius * INCLUSIVE)
            reached[~reached] = np.isfinite(nearest)
        return reached

    def _distances(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        if not self._periods.any():
            return cdist(first, second)
        squares = np.zeros((len(first), len(second)))
        for period, one, other in zip(self._periods, first.T, second.T, strict=True):
            apart = one[:, None] - other
            squares += (apart - period * np.rint(apart / period) if period else apart) ** 2
        return np.sqrt(squares)

    def shared_by(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows (m,) within the radius of any of some nearby places, and their distances.

        The distances are (P, m), in units of each observation's radius.
        """
        centre = (places.min(axis=0) + places.max(axis=0)) / 2
        extent = np.sqrt(((places - centre) ** 2).sum(axis=1).max())
        found = []
        if len(self._everywhere):
            found.append((self._everywhere, np.zeros((len(places), len(self._everywhere)))))
        for radius, (rows, tree) in self._groups.items():
            near = rows[
                tree.query_ball_point(self._wrap(centre), (radius + extent) * (1 + 1e-9), return_sorted=False)
            ]
            distances = self._distances(places, self._positions[near])
            within = np.flatnonzero(distances.min(axis=0) <= radius * INCLUSIVE)
            found.append((near[within], distances.take(within, axis=1) / radius))
        rows, distances = found[0] if len(found) == 1 else map(np.hstack, zip(*found, strict=True))
        return rows, distances

    def tapers(self, rows: np.ndarray, distances: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """Return the tapers (P, m) for the rows and distances that `shared_by` gives."""
        # The step taper gets exact distances, since rounding could carry one over the step.
        taper = self._taper(
            distances if self._taper is TAPERS["step"] else distances.astype(dtype, copy=False)
        )
        return np.multiply(taper, self._weight[rows], dtype=dtype)

    def around(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each place's rows and tapers, both (P, most rows of any), padded with a taper of 0."""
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

    def tapers_between(self, rows: np.ndarray) -> csr_array:
        """Return the tapers (rows, m) of these observations at all observations, without the `weight`."""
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
