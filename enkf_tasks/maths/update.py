"""Applying weights to members.

Weights travel as D = X5 - I. The columns of D sum to zero, so A @ X5 = A + anomalies(A) @ D. That form
keeps its digits when the mean dwarfs the spread, and leaves A as it is, bit for bit, where D is zero.
A rotation, or the replacement of lost members, is `shared` by all places, and then X5 = shared + D.
"""

from collections.abc import Iterable
from itertools import repeat

import numpy as np

# So many values stay in the processor's cache from one pass to the next.
_CACHED = 2**17

SmootherStep = np.ndarray | tuple[np.ndarray, np.ndarray] | None
"""One cycle's D; or B and w, where D = B + w 1' and the rows of B sum to zero; or None for 0."""


def anomalies(A: np.ndarray) -> np.ndarray:
    """A minus its mean over members; exactly zero where all members agree."""
    shifted = A - A[..., :1]
    shifted -= shifted.mean(axis=-1, keepdims=True)
    return shifted


def deviation(deviations: np.ndarray) -> np.ndarray:
    """The `spread` of anomalies."""
    squares, freedom = np.einsum("...i,...i->...", deviations, deviations), max(deviations.shape[-1] - 1, 1)
    result = np.sqrt(squares / freedom)
    if result.dtype == np.float32 and (extreme := (squares < 1e-30) | (squares == np.inf)).any():
        # A mixing ratio's square is too small for float32, and a number density's too large.
        result = np.array(result)
        result[extreme] = deviation(deviations[extreme].astype(float))
    return result


def spread(A: np.ndarray) -> np.ndarray:
    """The standard deviation over members, with N - 1 degrees of freedom."""
    if A.ndim == 2 and len(A) > (rows := max(_CACHED // A.shape[1], 64)):
        return np.concatenate([spread(A[first : first + rows]) for first in range(0, len(A), rows)])
    return deviation(anomalies(A))


def times(deviations: np.ndarray, D: np.ndarray) -> np.ndarray:
    """Anomalies (..., n, N) @ D (..., N, N), in the precision of D, and in the anomalies' order in memory.

    Member files give the members as the slowest axis, and the rest of an update is fastest so. BLAS can take
    that order only where all values share one D. A static ensemble's D has a row for each of its states.
    """
    N, dtype, members_first = D.shape[-1], deviations.dtype, deviations.flags.fnc
    if D.shape[-2] != N or D.size != N * N or D.ndim > deviations.ndim:
        product = np.ascontiguousarray(deviations, D.dtype) @ D
        return product.astype(dtype, "F" if members_first else "K", copy=False)
    D, deviations = D.reshape(N, N), deviations.astype(D.dtype, copy=False)
    if members_first:
        return (D.T @ deviations.T.reshape(N, -1)).astype(dtype, copy=False).reshape(deviations.shape[::-1]).T
    return (deviations.reshape(-1, N) @ D).astype(dtype, copy=False).reshape(deviations.shape)


def increment(A: np.ndarray, D: np.ndarray) -> np.ndarray:
    """anomalies(A) @ D. Where many values share a D, it is the columns of D that lose their mean."""
    if A.size < 16 * D.size:
        return times(anomalies(A), D)
    return times(A - A[..., :1], D - D.mean(axis=-2, keepdims=True))


def transform(A: np.ndarray, D: np.ndarray) -> np.ndarray:
    """A @ X5, for A (..., n, N) and D = X5 - I (..., N, N)."""
    return A + increment(A, D)


def mix(A: np.ndarray, shared: np.ndarray | None) -> np.ndarray:
    """A @ shared; None stands for I."""
    return A if shared is None else transform(A, shared - np.eye(len(shared)))


def smooth(
    A: np.ndarray,
    later: Iterable[SmootherStep],
    decay: float = 1.0,
    shared: Iterable[np.ndarray | None] = repeat(None),
) -> np.ndarray:
    """A @ X5(k+1) @ X5(k+2) ... (Evensen 2003, appendix D), given each D in order of time.

    The increment that comes from j cycles ahead counts decay^j. What is `shared` counts in full.
    """
    N, deviations = A.shape[-1], anomalies(A)
    first = np.ascontiguousarray(deviations)
    now, total, share = first.copy(), None, np.full(N, 1 / N, A.dtype)
    lift = np.zeros((*A.shape[:-1], 1), A.dtype)
    for ahead, (D, mixing) in enumerate(zip(later, shared, strict=False), start=1):
        if apart := isinstance(D, tuple):
            # w moves the mean and B the anomalies, which so stay centred.
            D, w = D
            lift += decay**ahead * (now @ w[..., None])
        step = None if D is None else times(now, D)
        if mixing is not None:
            moved = times(anomalies(first if total is None else first + total), mixing - np.eye(N))
            total = moved if total is None else total + moved
            now += times(now, mixing - np.eye(N))
        if step is not None:
            now += step
            if decay != 1:
                step *= decay**ahead
            total = step if total is None else np.add(total, step, out=total)
        if not apart or mixing is not None:
            now -= (now.reshape(-1, N) @ share).reshape(*now.shape[:-1], 1)
    if total is None:
        return A
    return A + np.add(total, lift, order="F" if deviations.flags.fnc else "C")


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


def rotation(generator: np.random.Generator, N: int) -> np.ndarray:
    """A random orthogonal matrix that leaves the mean alone (Evensen 2009, eq. 76)."""
    Q, R = np.linalg.qr(generator.standard_normal((N - 1, N - 1)))
    inner = np.eye(N)
    # Without the signs, the factorisation would favour some rotations.
    inner[1:, 1:] = Q * np.sign(R.diagonal())
    v = np.full(N, N**-0.5) - np.eye(N)[0]
    reflection = np.eye(N) - 2 * np.outer(v, v) / (v @ v)
    return reflection @ inner @ reflection


def replacement(generator: np.random.Generator, alive: np.ndarray) -> np.ndarray:
    """Weights (N, N) that make N members with exactly the mean and covariance of those `alive`.

    The rows of lost members are zero. Each is drawn as a random mixture of the survivors, and then all are
    moved as little as will restore the two moments. A copy of a survivor would never part from its twin.
    """
    N, n = len(alive), int(alive.sum())
    mixtures = np.empty((n, N))
    mixtures[:, alive], mixtures[:, ~alive] = (
        np.eye(n),
        generator.standard_normal((n, N - n)) / np.sqrt(n - 1),
    )
    mixtures -= mixtures.mean(axis=0)
    mixtures -= mixtures.mean(axis=1, keepdims=True)
    U, _, Vt = np.linalg.svd(mixtures, full_matrices=False)
    weights = np.zeros((N, N))
    weights[alive] = 1 / n + np.sqrt((N - 1) / (n - 1)) * U[:, : n - 1] @ Vt[: n - 1]
    return weights
