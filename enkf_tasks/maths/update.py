"""Applying the weights X5 to members, in the filter and in the smoother.

Weights are passed as D = X5 - I. The columns of D sum to zero, so A @ X5 = A + anomalies(A) @ D. That form
keeps its accuracy when the mean is far larger than the spread, and leaves A exactly as it was where D is
zero.

A `rotation`, or the `replacement` of lost members, mixes the members in the same way at every place. Such a
matrix is called `shared`, and with one X5 = shared + D.
"""

from collections.abc import Callable, Iterable
from itertools import repeat

import numpy as np

# This many values stay in the processor's cache from one pass to the next.
_CACHE_VALUES = 2**17

ByValue = Callable[[np.ndarray], np.ndarray]
"""Stands for a D that depends on the value that it acts on. It takes A, and returns anomalies(A) @ D."""
SmootherStep = np.ndarray | tuple[np.ndarray, np.ndarray] | ByValue | None
"""One cycle's weights: D itself, the pair B and w of `packing.split`, a `ByValue`, or None if D is zero."""


def anomalies(A: np.ndarray) -> np.ndarray:
    """Return A minus its mean over the members. The result is exactly zero where all members agree."""
    shifted = A - A[..., :1]
    shifted -= shifted.mean(axis=-1, keepdims=True)
    return shifted


def spread_of_anomalies(deviations: np.ndarray) -> np.ndarray:
    """Return the `spread` of values whose mean is already zero."""
    squares, freedom = np.einsum("...i,...i->...", deviations, deviations), max(deviations.shape[-1] - 1, 1)
    result = np.sqrt(squares / freedom)
    if result.dtype == np.float32 and (extreme := (squares < 1e-30) | (squares == np.inf)).any():
        # A mixing ratio's square is too small for float32, and a number density's too large.
        result = np.array(result)
        result[extreme] = spread_of_anomalies(deviations[extreme].astype(float))
    return result


def spread(A: np.ndarray) -> np.ndarray:
    """Return the standard deviation over the members, with N - 1 degrees of freedom."""
    if A.ndim == 2 and len(A) > (rows := max(_CACHE_VALUES // A.shape[1], 64)):
        return np.concatenate([spread(A[first : first + rows]) for first in range(0, len(A), rows)])
    return spread_of_anomalies(anomalies(A))


def multiply_anomalies(deviations: np.ndarray, D: np.ndarray) -> np.ndarray:
    """Return anomalies (..., n, N) @ D (..., N, N), computed in the precision of D.

    The result keeps the anomalies' order in memory. Member files have the members as their slowest axis, and
    the rest of an update is fastest in that order, but BLAS can use it only where all values share one D. The
    D of a static ensemble is not square: it has a row for each of that ensemble's states.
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
    """Return anomalies(A) @ D, which is what the analysis adds to A.

    Where many values share a D, it is cheaper to take the mean off the columns of D than off the rows of A.
    """
    if A.size < 16 * D.size:
        return multiply_anomalies(anomalies(A), D)
    return multiply_anomalies(A - A[..., :1], D - D.mean(axis=-2, keepdims=True))


def transform(A: np.ndarray, D: np.ndarray) -> np.ndarray:
    """Return A @ X5, for A (..., n, N) and D = X5 - I (..., N, N)."""
    return A + increment(A, D)


def mix(A: np.ndarray, shared: np.ndarray | None) -> np.ndarray:
    """Return A @ shared, where None stands for the identity."""
    return A if shared is None else transform(A, shared - np.eye(len(shared)))


def smooth(
    A: np.ndarray,
    later: Iterable[SmootherStep],
    decay: float = 1.0,
    shared: Iterable[np.ndarray | None] = repeat(None),
) -> np.ndarray:
    """Return A @ X5(k+1) @ X5(k+2) ..., the ensemble Kalman smoother (Evensen 2003, appendix D).

    `later` gives each cycle's D in order of time. The increment that comes from j cycles ahead is multiplied
    by decay^j, whereas each cycle's `shared` matrix acts in full.
    """
    N, deviations = A.shape[-1], anomalies(A)
    first = np.ascontiguousarray(deviations)
    current, total, averaging = first.copy(), None, np.full(N, 1 / N, A.dtype)
    mean_shift = np.zeros((*A.shape[:-1], 1), A.dtype)
    for ahead, (D, mixing) in enumerate(zip(later, shared, strict=False), start=1):
        if in_parts := isinstance(D, tuple):
            # Here w moves the mean and B transforms the anomalies, which therefore stay centred.
            D, w = D
            mean_shift += decay**ahead * (current @ w[..., None])
        step = None if D is None else D(current) if callable(D) else multiply_anomalies(current, D)
        if mixing is not None:
            moved = multiply_anomalies(
                anomalies(first if total is None else first + total), mixing - np.eye(N)
            )
            total = moved if total is None else total + moved
            current += multiply_anomalies(current, mixing - np.eye(N))
        if step is not None:
            current += step
            if decay != 1:
                step *= decay**ahead
            total = step if total is None else np.add(total, step, out=total)
        if not in_parts or mixing is not None:
            current -= (current.reshape(-1, N) @ averaging).reshape(*current.shape[:-1], 1)
    if total is None:
        return A
    return A + np.add(total, mean_shift, order="F" if deviations.flags.fnc else "C")


def prepend_cycle(
    D: np.ndarray,
    product: np.ndarray,
    decay: float = 1.0,
    shared: np.ndarray | None = None,
    shared_after: np.ndarray | None = None,
) -> np.ndarray:
    """Return the single D that does what `smooth` does with one cycle's D and then with `product`.

    This takes the smoother's running product one cycle back in time. `shared` belongs to that cycle, and
    `shared_after` to the product.
    """
    first = D if shared_after is None else D @ shared_after
    return decay * (first + (product if shared is None else shared @ product) + D @ product)


def rotation(generator: np.random.Generator, N: int) -> np.ndarray:
    """Return a random orthogonal matrix (N, N) that keeps the mean and covariance (Evensen 2009, eq. 76)."""
    Q, R = np.linalg.qr(generator.standard_normal((N - 1, N - 1)))
    inner = np.eye(N)
    # Without the signs, the factorisation would favour some rotations.
    inner[1:, 1:] = Q * np.sign(R.diagonal())
    v = np.full(N, N**-0.5) - np.eye(N)[0]
    reflection = np.eye(N) - 2 * np.outer(v, v) / (v @ v)
    return reflection @ inner @ reflection


def replacement(generator: np.random.Generator, alive: np.ndarray) -> np.ndarray:
    """Return weights (N, N) that make N members with exactly the mean and covariance of those `alive`.

    The rows of lost members are zero. Each lost member is drawn as a random mixture of the survivors, and
    then all members are moved as little as will restore the two moments. A plain copy of a survivor would not
    do, since it would never part from its original.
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


def for_lost_only(shared: np.ndarray, alive: np.ndarray) -> np.ndarray:
    """Return weights that make the lost members as `shared` does, and leave those `alive` as they are."""
    return np.where(alive, np.eye(len(alive)), shared)
