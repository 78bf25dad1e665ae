"""Applying weights to members.

Weights travel as D = X5 - I. The columns of D sum to zero, so A @ X5 = A + anomalies(A) @ D. That form
keeps its digits when the mean dwarfs the spread, and leaves A as it is, bit for bit, where D is zero.
A rotation, or the replacement of lost members, is `shared` by all places, and then X5 = shared + D.
"""

from collections.abc import Iterable
from itertools import repeat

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


def mix(A: np.ndarray, shared: np.ndarray | None) -> np.ndarray:
    """A @ shared; None stands for I."""
    return A if shared is None else transform(A, shared - np.eye(len(shared)))


def smooth(
    A: np.ndarray,
    later: Iterable[np.ndarray | None],
    decay: float = 1.0,
    shared: Iterable[np.ndarray | None] = repeat(None),
) -> np.ndarray:
    """A @ X5(k+1) @ X5(k+2) ... (Evensen 2003, appendix D), given each D in order of time, or None for 0.

    The increment that comes from j cycles ahead counts decay^j. What is `shared` counts in full.
    """
    result = A
    for ahead, (D, mixing) in enumerate(zip(later, shared, strict=False), start=1):
        increment = None if D is None else anomalies(A) @ D
        A = mix(A, mixing) if increment is None else mix(A, mixing) + increment
        if decay == 1:
            result = A
        else:
            result = mix(result, mixing) + (0 if increment is None else decay**ahead * increment)
    return result


def prepend(
    D: np.ndarray,
    product: np.ndarray,
    decay: float = 1.0,
    shared: np.ndarray | None = None,
    shared_after: np.ndarray | None = None,
) -> np.ndarray:
    """One step back in time: the single D that does what `smooth` does with D and then all of `product`."""
    first = D if shared_after is None else D @ shared_after
    return decay * (first + (product if shared is None else shared @ product) + D @ product)
