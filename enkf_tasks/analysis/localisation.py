"""Localising one cycle's analysis, with the functions of `maths.localisation`.

`LocalObservations` finds the observations within the radius of each place. That is all that a local analysis
(R-localisation, as in the LETKF) needs, and `solve_tiles` is its fast path. `TaperedGain` serves
B-localisation and the serial filter. Layer 0 of the places stands for whole columns, and vertical
localisation adds a layer for each level.
"""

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

# More places in a tile make the product faster, but add observations whose taper is zero at most of them.
_TILE_PLACES = 64
# The typical number of observations at a place is estimated from this many places.
_SAMPLE_PLACES = 200
# In float32, the rounding of S'S moves an analysed value by up to 1e-7 of its spread, times the norm of S'S.
# Above this norm, float64 is used instead.
WELL_CONDITIONED = 128.0


class LocalObservations:
    """Finds the observations within the radius of each place, and their tapers there.

    `window` must hold only the observations that are assimilated.
    """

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
        """Return, in batches, the places of a layer that have an observation within the radius.

        If `needed` is given, only those places are considered.
        """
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

    def compact_batches(self, layer: int, members: int) -> list[np.ndarray] | None:
        """Return the same places as `batches` does, but in batches of neighbours, to be solved by tiles.

        Return None if there are too few places, or too few observations at each, for tiles to pay.
        """
        if not packing.are_many(len(self._places.nodes), members):
            return None
        needed, neighbours = self._places.needed_in(layer), self.neighbours(layer)
        positions = self._places.positions(needed)
        reached = neighbours.reaches(positions)
        needed, positions = needed[reached], positions[reached]
        sample = positions[:: len(positions) // _SAMPLE_PLACES + 1]
        if not len(sample) or neighbours.counts(sample).mean() < members / 4:
            return None
        return [needed[each] for each in clusters(positions, max(chunks.BATCH_VALUES // members**2, 1))]

    def tiles(self, layer: int, places: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Cut a compact batch into tiles, whose places are so close that they share most observations.

        For each tile, yield its indices into `places`, the rows of its observations, and their distances.
        """
        neighbours, positions = self.neighbours(layer), self._places.positions(places)
        for own in clusters(positions, _TILE_PLACES, 2.5 * self._radius.max()):
            yield own, *neighbours.shared_by(positions[own])

    def around(self, layer: int, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows and the tapers of the observations at each of some places."""
        return self.neighbours(layer).around(self._places.positions(places))

    def counts_at(self, rows: np.ndarray) -> np.ndarray:
        """Return the number of observations within the radius of each of these observations."""
        positions, counts = self._positions[rows], np.full(len(rows), len(self._positions))
        if (located := np.isfinite(positions).all(axis=1)).any():
            counts[located] = self.neighbours(0).counts(positions[located])
        return counts

    def reaching(self, others: "LocalObservations", most: int) -> Iterator[tuple[np.ndarray, ...]]:
        """Yield some rows of the `others` at a time, with the rows and the tapers of these at each.

        A batch has about `most` pairs. One of the others that has no position is reached by all in full.
        """
        neighbours, m = self.neighbours(0), len(self._positions)
        located = np.isfinite(others._positions).all(axis=1)
        for own in (np.flatnonzero(each) for each in (located, ~located) if each.any()):
            placed = located[own[0]]
            widest = int(neighbours.counts(others._positions[own]).max()) if placed else m
            size = max(most // max(widest, 1), 1)
            for some in (own[first : first + size] for first in range(0, len(own), size)):
                if placed:
                    rows, taper = neighbours.around(others._positions[some])
                else:
                    rows, taper = np.tile(np.arange(m), (len(some), 1)), np.ones((len(some), m))
                if self._places.layered:
                    taper *= self._vertical(self._levels[rows], others._levels[some, None])
                yield some, rows, taper

    def crowded_place(self, most: int) -> int | None:
        """Return the number of observations at some place that has more than `most`, if any place has."""
        for layer in range(1 + len(self._places.levels)):
            needed = self._places.needed_in(layer)
            for first in range(0, len(needed), _SAMPLE_PLACES):
                positions = self._places.positions(needed[first : first + _SAMPLE_PLACES])
                if (count := int(self.neighbours(layer).counts(positions).max())) > most:
                    return count
        return None

    def between(self, in_vertical: bool, members: int) -> Iterator[tuple[np.ndarray, Any]]:
        """Yield some observations' rows at a time, in order, with their sparse tapers at all observations."""
        neighbours, m = self.neighbours(0), len(self._positions)
        batch = np.cumsum(self.counts_at(np.arange(m))) * members // chunks.BATCH_VALUES
        for rows in np.split(np.arange(m), np.flatnonzero(np.diff(batch)) + 1):
            taper = neighbours.tapers_between(rows)
            if in_vertical:
                own = np.repeat(self._levels[rows], np.diff(taper.indptr))
                taper.data *= self._vertical(self._levels[taper.indices], own)
            yield rows, taper


@dataclass(frozen=True)
class TileWeights:
    """The weights X5 = I + B + w 1' at the places of a tile, with their S'S, d'd and sum of tapers p."""

    B: np.ndarray
    w: np.ndarray
    SS: np.ndarray
    dd: np.ndarray
    p: np.ndarray


def solve_tiles(
    kernel: Kernel,
    scaled: Sequence[np.ndarray],
    observations: LocalObservations,
    layer: int,
    places: np.ndarray,
    dtype: np.dtype,
) -> Iterator[tuple[np.ndarray, TileWeights | None]]:
    """Yield each tile's indices into `places`, and its weights from the scheme's `kernel`.

    The weights are None if the tile has no observation, or if S'S would lose too many digits even in float64.
    `scaled` holds S, d and any E. `dtype` is the lowest precision that the weights may have.
    """
    neighbours, norm = observations.neighbours(layer), 0.0
    for own, rows, distances in observations.tiles(layer, places):
        if not len(rows):
            yield own, None
            continue
        local = [values.take(rows, axis=0) for values in scaled]
        # A tile is much like the last one, so float32 is not tried where it has just failed.
        precisions = [dtype, np.dtype(float)] if norm <= WELL_CONDITIONED else [np.dtype(float)]
        for precision in dict.fromkeys(precisions):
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
            yield own, TileWeights(*kernel(sums, norm), sums.SS, sums.dd, taper.sum(axis=1))


class TaperedGain:
    """Computes X5 at each place under B-localisation, or with the serial filter's tapered gain.

    Both methods first pass over all observations, which leaves two (m, N) arrays. Each place's X5 then comes
    from its own rows of those.
    """

    def __init__(self, scheme: Scheme, innovations: Innovations, observations: LocalObservations) -> None:
        self._scheme, self._innovations, self._observations = scheme, innovations, observations
        self._factors: dict[bool, tuple[np.ndarray, np.ndarray]] = {}
        self._lock = threading.Lock()

    def _serial_factors(self, in_vertical: bool) -> tuple[np.ndarray, np.ndarray]:
        S, d = self._innovations.scaled
        taper_rows = (
            (taper.indices[first:last], taper.data[first:last])
            for _, taper in self._observations.between(in_vertical, S.shape[1])
            for first, last in pairwise(taper.indptr)
        )
        return serial.rank_one_factors(S, d, taper_rows)

    def _whitening(self) -> sparse.csr_array:
        """Return the sparse matrix that removes the correlations between the observation errors."""
        errors = self._innovations.errors
        alone, groups = np.flatnonzero(errors.group < 0), list(errors.groups())
        parts = [
            sparse.eye_array(len(alone)),
            *(gain.whitening_matrix(errors.matrix(rows)) for rows in groups),
        ]
        back = np.argsort(np.concatenate([alone, *groups]))
        return sparse.csr_array(sparse.block_diag(parts))[back][:, back]

    def _solve_tapered(self, in_vertical: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return S and Z, from which `tapered_weights` makes X5."""
        S, d, *E = self._innovations.scaled
        parts = []
        for rows, taper in self._observations.between(in_vertical, S.shape[1]):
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
        """Return X5 (P, N, N) for places whose observations have these `rows` and this `taper` (P, m)."""
        in_vertical, sequential = layer > 0, self._scheme.sequential
        with self._lock:
            if in_vertical not in self._factors:
                first_pass = self._serial_factors if sequential else self._solve_tapered
                self._factors[in_vertical] = first_pass(in_vertical)
        left, right = self._factors[in_vertical]
        if sequential:
            order = np.argsort(rows, axis=1, kind="stable")
            rows, taper = np.take_along_axis(rows, order, 1), np.take_along_axis(taper, order, 1)
            return serial.product(left[rows], taper[..., None] * right[rows])
        return localisation.tapered_weights(left[rows], taper[..., None] * right[rows])
