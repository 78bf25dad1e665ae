"""A large local analysis, a tile of neighbouring places at a time. `maths.gram` has the kernels."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from enkf_tasks.analysis.local_observations import Reach
from enkf_tasks.maths import gram
from enkf_tasks.maths.gain import ILL_CONDITIONED
from enkf_tasks.maths.schemes.interface import Kernel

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
