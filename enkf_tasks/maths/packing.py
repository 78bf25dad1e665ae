"""Storing weights in half the space, for the schemes whose transform of the anomalies is symmetric.

For those schemes D = X5 - I is B + w 1', where B (N, N) is symmetric and w (N,) moves the mean. The packed
form is the upper triangle of B, row by row, followed by w.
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
    """Return the flat indices of the upper triangle, and each element's position (N, N) among them.

    An element below the diagonal has the position of its mirror image.
    """
    rows, columns = np.triu_indices(N)
    slots = np.empty((N, N), np.intp)
    slots[rows, columns] = slots[columns, rows] = np.arange(len(rows))
    return rows * N + columns, slots


def pack(B: np.ndarray, w: np.ndarray) -> np.ndarray:
    """Return the packed form (P, N (N + 3) / 2) of B (P, N, N) and w (P, N)."""
    P, N = w.shape
    # Any mode but the default spares the check of each index.
    return np.concatenate([B.reshape(P, N * N).take(_triangle(N)[0], axis=1, mode="wrap"), w], axis=1)


def split(D: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return B and w such that D = B + w 1'. Each row of B sums to zero."""
    w = D.mean(axis=-1)
    return D - w[..., None], w


def parts(packed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return B (P, N, N) and w (P, N) from their packed form."""
    N = (math.isqrt(9 + 8 * packed.shape[1]) - 3) // 2
    return packed.take(_triangle(N)[1], axis=1, mode="wrap"), packed[:, -N:].copy()


def unpack(packed: np.ndarray) -> np.ndarray:
    """Return D (P, N, N) from its packed form."""
    D, w = parts(packed)
    D += w[..., None]
    return D
