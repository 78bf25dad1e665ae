"""Weights in half the room. Under `sqrt` and `denkf`, D = B + w 1' with B symmetric.

Packed, that is the upper triangle of B row by row, and then w.
"""

import math
from functools import lru_cache

import numpy as np

MANY_WEIGHTS = 2**17


def are_many(places: int, N: int) -> bool:
    """Tell whether an analysis has so many weights that it pays to solve them by tiles, and to pack them."""
    return places * N**2 > MANY_WEIGHTS


def packed_size(N: int) -> int:
    return N * (N + 3) // 2


@lru_cache(maxsize=4)
def _triangle(N: int) -> tuple[np.ndarray, np.ndarray]:
    """The flat indices of the upper triangle, and the place (N, N) in it of each element or its mirror."""
    rows, columns = np.triu_indices(N)
    slots = np.empty((N, N), np.intp)
    slots[rows, columns] = slots[columns, rows] = np.arange(len(rows))
    return rows * N + columns, slots


def pack(B: np.ndarray, w: np.ndarray) -> np.ndarray:
    """From B (P, N, N) and w (P, N)."""
    P, N = w.shape
    # Any mode but the default spares the check of each index.
    return np.concatenate([B.reshape(P, N * N).take(_triangle(N)[0], axis=1, mode="wrap"), w], axis=1)


def split(D: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """B and w. The rows of B sum to zero, since the columns of D do."""
    w = D.mean(axis=-1)
    return D - w[..., None], w


def parts(packed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """B and w, as `pack` took them."""
    N = (math.isqrt(9 + 8 * packed.shape[1]) - 3) // 2
    return packed.take(_triangle(N)[1], axis=1, mode="wrap"), packed[:, -N:].copy()


def unpack(packed: np.ndarray) -> np.ndarray:
    """D (P, N, N)."""
    D, w = parts(packed)
    D += w[..., None]
    return D
