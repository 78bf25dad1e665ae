"""Smoothers for ensembles that fit in memory. Each takes and returns (K, n, N): an ensemble per time."""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from enkf_tasks.maths.arguments import members, numbers
from enkf_tasks.maths.update import anomalies, prepend, spread


def _departures(weights: Iterable[ArrayLike], K: int, n: int, N: int) -> Iterator[np.ndarray]:
    """Each X5 - I. They are read one at a time, since all of them may not fit in memory."""
    count = 0
    for count, X5 in enumerate(weights, start=1):
        if count == K:
            break
        X5 = numbers(f"weights[{count - 1}]", X5, (N, N), (n, N, N))
        if not np.allclose(X5.sum(axis=-2), 1, 0, 1e-5 * np.abs(X5).max(initial=1)):
            raise ValueError(f"weights[{count - 1}] is no X5: each of its columns must sum to 1.")
        yield X5 - np.eye(N)
    if count != K - 1:
        raise ValueError(
            f"{K} analyses need {K - 1} weights: the X5 of each but the first, and the identity for a time"
            " with no observation."
        )


def _increments(A: np.ndarray, D: np.ndarray) -> np.ndarray:
    """For A (times, n, N), and D for all rows or for each."""
    if D.ndim == 2:
        return (anomalies(A).reshape(-1, len(D)) @ D).reshape(A.shape)
    return (anomalies(A).swapaxes(0, 1) @ D).swapaxes(0, 1)


def enks(analyses: ArrayLike, weights: Iterable[ArrayLike], lag: int | None = None) -> np.ndarray:
    """Each analysis times the X5 of the next `lag` times, or of all (Evensen 2003, appendix D).

    `weights` are the K - 1 that made `analyses[1:]`, without inflation: each (N, N), or (n, N, N) if local.
    """
    smoothed = members("analyses", analyses, ("K", "n", "N")).copy()
    K, n, N = smoothed.shape
    if lag is not None and not (isinstance(lag, int | np.integer) and lag >= 0):
        raise ValueError(f"lag must be a whole number from 0, or None for all, not {lag!r}.")
    later = _departures(weights, K, n, N)
    if lag is None and K > 2 * N:
        # Backwards, the cost is in proportion to K; but each step is N^3, too much for a short run.
        product = np.zeros((N, N))
        for k, D in reversed(list(enumerate(later))):
            product = prepend(D, product)
            smoothed[k : k + 1] += _increments(smoothed[k : k + 1], product)
        return smoothed
    for k, D in enumerate(later, start=1):
        reached = slice(0 if lag is None else max(k - lag, 0), k)
        smoothed[reached] += _increments(smoothed[reached], D)
    return smoothed


def backward_smoother(analyses: ArrayLike, forecasts: ArrayLike) -> np.ndarray:
    """As(k) = Aa(k) + anomalies(Aa(k)) pinv(anomalies(Af(k+1))) (As(k+1) - Af(k+1)).

    `forecasts` (K - 1, n, N) are those from which `analyses[1:]` were made. It needs no weights. With a
    linear model and no noise, or with n at least N - 1, it equals the EnKS of a global filter.
    """
    smoothed = members("analyses", analyses, ("K", "n", "N")).copy()
    K, n, N = smoothed.shape
    forecasts = numbers("forecasts", forecasts, (K - 1, n, N))
    for k in reversed(range(K - 1)):
        # In units of the spread, or the cut-off would drop the variables whose numbers are small.
        scale = spread(forecasts[k])[:, None]
        scale[scale == 0] = np.inf
        inverse = np.linalg.pinv(anomalies(forecasts[k]) / scale, rtol=1e-10)
        smoothed[k] += anomalies(smoothed[k]) @ inverse @ ((smoothed[k + 1] - forecasts[k]) / scale)
    return smoothed
