"""Applying weights to members.

Weights travel as D = X5 - I. The columns of D sum to zero, so A @ X5 = A + anomalies(A) @ D. That form
keeps its digits when the mean dwarfs the spread, and leaves A as it is, bit for bit, where D is zero.
"""

from collections.abc import Iterable

import numpy as np


def anomalies(A: np.ndarray) -> np.ndarray:
    """A minus its mean over members; exactly zero where all members agree."""
    shifted = A - A[..., :1]
    shifted -= shifted.mean(axis=-1, keepdims=True)
    return shifted


def spread(A: np.ndarray) -> np.ndarray:
    """The standard deviation over members, with N - 1 degrees of freedom."""
    deviations = anomalies(A)
    return np.sqrt(np.einsum("...i,...i->...", deviations, deviations) / max(A.shape[-1] - 1, 1))


def transform(A: np.ndarray, D: np.ndarray) -> np.ndarray:
    """A @ X5, for A (..., n, N) and D = X5 - I (..., N, N)."""
    return A + anomalies(A) @ D


def smooth(A: np.ndarray, later: Iterable[np.ndarray | None], decay: float = 1.0) -> np.ndarray:
    """A @ X5(k+1) @ X5(k+2) ... (Evensen 2003, appendix D), given each D in order of time, or None for 0.

    The increment that comes from j cycles ahead counts decay^j.
    """
    result = A
    for ahead, D in enumerate(later, start=1):
        if D is None:
            continue
        increment = anomalies(A) @ D
        A = A + increment
        result = A if decay == 1 else result + decay**ahead * increment
    return result


def prepend(D: np.ndarray, product: np.ndarray, decay: float = 1.0) -> np.ndarray:
    """One step back in time: the single D that does what `smooth` does with D and then all of `product`."""
    return decay * (D + product + D @ product)
