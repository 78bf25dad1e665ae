"""How far a cycle's observations reach: to the places, and to each other."""

import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from enkf_tasks.analysis.innovations import Innovations
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.places import Places
from enkf_tasks.grids.variable import Variable
from enkf_tasks.maths import gain, gram, localisation, packing
from enkf_tasks.maths.gain import ILL_CONDITIONED
from enkf_tasks.maths.localisation import vertical_taper
from enkf_tasks.maths.neighbours import Neighbours, clusters
from enkf_tasks.maths.schemes import serial
from enkf_tasks.maths.schemes.interface import Kernel, Scheme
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


# The rounding of S'S moves an analysed value by up to 1e-7 of its spread, times the norm of S'S.
# float32 serves up to this norm.
WELL_CONDITIONED = 128.0


@dataclass(frozen=True)
class Tile:
    """X5 = I + B + w 1' at some of a patch's places, with their S'S, d'd and sum of tapers."""

    B: np.ndarray
    w: np.ndarray
    SS: np.ndarray
    dd: np.ndarray
    p: np.ndarray


def solve_tiles(
    kernel: Kernel,
    scaled: Sequence[np.ndarray],
    reach: Reach,
    layer: int,
    places: np.ndarray,
    dtype: np.dtype,
) -> Iterator[tuple[np.ndarray, Tile | None]]:
    """Which of the places, and their weights; or None where S'S would lose too many digits even in float64.

    `scaled` is S, d and perhaps E. `dtype` is the least precision that will do.
    """
    neighbours, norm = reach.neighbours(layer), 0.0
    for own, rows, distances in reach.tiles(layer, places):
        if not len(rows):
            yield own, None
            continue
        local = [values.take(rows, axis=0) for values in scaled]
        # A tile is much like the last one, so float32 is not tried where it has just failed.
        for precision in dict.fromkeys([dtype] * (norm <= WELL_CONDITIONED) + [np.dtype(float)]):
            taper = neighbours.tapers(rows, distances, precision)
            with np.errstate(over="ignore", invalid="ignore"):
                sums = gram.grams(taper, *local)
                flat = sums.SS.reshape(len(own), -1)
                norm = float(np.sqrt(np.vecdot(flat, flat).max()))
            if norm <= WELL_CONDITIONED and np.isfinite(sums.dd).all():
                break
        if not norm <= ILL_CONDITIONED:
            yield own, None
        else:
            yield own, Tile(*kernel(sums, norm), sums.SS, sums.dd, taper.sum(axis=1))


# Both first pass over all observations, which leaves two (m, N) arrays. A place takes its rows of them.


class Tapered:
    def __init__(self, scheme: Scheme, innovations: Innovations, reach: Reach) -> None:
        self._scheme, self._innovations, self._reach = scheme, innovations, reach
        self._passed: dict[bool, tuple[np.ndarray, np.ndarray]] = {}
        self._lock = threading.Lock()

    def _turns(self, in_vertical: bool) -> tuple[np.ndarray, np.ndarray]:
        S, d = self._innovations.scaled
        reaches = (
            (taper.indices[first:last], taper.data[first:last])
            for _, taper in self._reach.between(in_vertical, S.shape[1])
            for first, last in pairwise(taper.indptr)
        )
        return serial.turns(S, d, reaches)

    def _whitening(self) -> sparse.csr_array:
        errors = self._innovations.errors
        alone, groups = np.flatnonzero(errors.group < 0), list(errors.groups())
        parts = [
            sparse.eye_array(len(alone)),
            *(gain.whitening_matrix(errors.matrix(rows)) for rows in groups),
        ]
        back = np.argsort(np.concatenate([alone, *groups]))
        return sparse.csr_array(sparse.block_diag(parts))[back][:, back]

    def _solved(self, in_vertical: bool) -> tuple[np.ndarray, np.ndarray]:
        S, d, *E = self._innovations.scaled
        parts = []
        for rows, taper in self._reach.between(in_vertical, S.shape[1]):
            taper.data *= np.einsum(
                "ij,ij->i", np.repeat(S[rows], np.diff(taper.indptr), axis=0), S[taper.indices]
            )
            parts.append(taper)
        B = sparse.vstack(parts, format="csr")
        W = self._whitening() if self._innovations.errors else sparse.eye_array(len(S), format="csr")
        assert self._scheme.tapered
        try:
            return S, W @ localisation.solve_tapered(self._scheme.tapered, W @ B @ W, W @ S, W @ d, *E)
        except np.linalg.LinAlgError as error:
            raise EnkfError(
                f"Covariance tapering cannot solve for these {len(S):,} observations: {error}. Lower"
                " analysis.localisation.radius, or remove its `method` for a local analysis."
            ) from None

    def weights(self, layer: int, rows: np.ndarray, taper: np.ndarray) -> np.ndarray:
        in_vertical, in_turn = layer > 0, self._scheme.sequential
        with self._lock:
            if in_vertical not in self._passed:
                self._passed[in_vertical] = (self._turns if in_turn else self._solved)(in_vertical)
        left, right = self._passed[in_vertical]
        if in_turn:
            order = np.argsort(rows, axis=1, kind="stable")
            rows, taper = np.take_along_axis(rows, order, 1), np.take_along_axis(taper, order, 1)
        return (serial.product if in_turn else localisation.tapered_weights)(
            left[rows], taper[..., None] * right[rows]
        )
