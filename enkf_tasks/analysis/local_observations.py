"""How far a cycle's observations reach: to the places, and to each other."""

import threading
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from enkf_tasks.grids.places import Places
from enkf_tasks.grids.variable import Variable
from enkf_tasks.maths import packing
from enkf_tasks.maths.localisation import vertical_taper
from enkf_tasks.maths.neighbours import Neighbours, clusters
from enkf_tasks.observations.positions import observed_levels, observed_positions
from enkf_tasks.observations.window import Window
from enkf_tasks.parallel import chunks
from enkf_tasks.plan import Localisation, Source

# More places in a tile make for a faster product, with more observations that are nothing to each.
_TILE = 64
_SAMPLE = 200


class Reach:
    """`window` holds only the observations that are used."""

    def __init__(
        self,
        window: Window,
        variables: Sequence[Variable],
        sources: Sequence[Source],
        places: Places,
        settings: Localisation,
    ) -> None:
        self._places, self._settings = places, settings
        across = places.lattice is not None and places.lattice.axes
        self._positions = (
            observed_positions(window, variables) if across else np.full((len(window), 1), np.nan)
        )
        self._levels = observed_levels(window, variables, places.signs) if places.layered else np.empty(0)
        self._radius = np.full(len(window), settings.radius or 1.0)
        for source in (source for source in sources if source.radius):
            self._radius[window.source == source.name] = source.radius
        # Batches come layer by layer, so threads are at work on two layers at most.
        self._trees = lru_cache(maxsize=2)(self._tree)
        self._lock = threading.Lock()

    def _vertical(self, levels: np.ndarray, level: np.ndarray | float) -> np.ndarray:
        assert self._settings.vertical_radius
        return vertical_taper(levels, level, self._settings.vertical_radius, self._settings.taper)

    def _tree(self, layer: int) -> Neighbours:
        weight = self._vertical(self._levels, self._places.levels[layer - 1]) if layer else None
        return Neighbours(self._positions, self._places.periods, self._radius, self._settings.taper, weight)

    def neighbours(self, layer: int) -> Neighbours:
        with self._lock:
            return self._trees(layer)

    def batches(self, layer: int, members: int, needed: np.ndarray | None = None) -> list[np.ndarray]:
        """The places of a layer, or those `needed`, that an observation reaches."""
        needed = self._places.needed_in(layer) if needed is None else needed
        counts = self.neighbours(layer).counts(self._places.positions(needed))
        reached, counts = needed[counts > 0], np.maximum(counts[counts > 0], members)
        # A batch is padded to its widest place, so one crowded place must not be batched with thousands.
        edges = [0]
        while (first := edges[-1]) < len(reached):
            widest = np.maximum.accumulate(counts[first : first + chunks.BATCH_VALUES // members**2 + 1])
            fit = int(np.sum(widest * np.arange(1, len(widest) + 1) * members <= chunks.BATCH_VALUES // 2))
            edges.append(first + max(fit, 1))
        return [reached[first:last] for first, last in pairwise(edges)]

    def patches(self, layer: int, members: int) -> list[np.ndarray] | None:
        """The same places in compact batches; None if they, or the observations at each, are few."""
        if not packing.are_many(len(self._places.nodes), members):
            return None
        needed, neighbours = self._places.needed_in(layer), self.neighbours(layer)
        positions = self._places.positions(needed)
        reached = neighbours.reaches(positions)
        needed, positions = needed[reached], positions[reached]
        sample = positions[:: len(positions) // _SAMPLE + 1]
        if not len(sample) or neighbours.counts(sample).mean() < members / 4:
            return None
        return [needed[each] for each in clusters(positions, max(chunks.BATCH_VALUES // members**2, 1))]

    def tiles(self, layer: int, places: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Some of a patch at a time, so close that they share most observations: which, and `shared_by`."""
        neighbours, positions = self.neighbours(layer), self._places.positions(places)
        for own in clusters(positions, _TILE, 2.5 * self._radius.max()):
            yield own, *neighbours.shared_by(positions[own])

    def around(self, layer: int, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows and tapers of a batch."""
        return self.neighbours(layer).around(self._places.positions(places))

    def between(self, in_vertical: bool, members: int) -> Iterator[tuple[np.ndarray, Any]]:
        """Some rows at a time, in order, with the sparse (rows, m) of their tapers at all observations."""
        neighbours, m = self.neighbours(0), len(self._positions)
        located = np.isfinite(self._positions).all(axis=1)
        counts = np.full(m, m)
        if located.any():
            counts[located] = neighbours.counts(self._positions[located])
        batch = np.cumsum(counts) * members // chunks.BATCH_VALUES
        for rows in np.split(np.arange(m), np.flatnonzero(np.diff(batch)) + 1):
            taper = neighbours.reach_of(rows)
            if in_vertical:
                own = np.repeat(self._levels[rows], np.diff(taper.indptr))
                taper.data *= self._vertical(self._levels[taper.indices], own)
            yield rows, taper
