"""The members' singular values and the row sums of X5 (Evensen 2003, section 4.3), from samples."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from enkf_tasks.maths import scores
from enkf_tasks.maths.update import anomalies
from enkf_tasks.storage.weights import Weights

# The matrix that is decomposed is never wider than _LARGEST_MATRIX.
_MOST_CELLS, _LARGEST_MATRIX = 2000, 128
_MOST_WEIGHTS, _MOST_PREDICTIONS = 2**15, 2**19
_GOLDEN = (5**0.5 - 1) / 2


@lru_cache(maxsize=64)
def _scattered(size: int, most: int) -> np.ndarray:
    """Sorted indices. Even steps could all fall in one column of a grid."""
    if size <= most:
        return np.arange(size)
    return np.unique((np.arange(most) * _GOLDEN % 1 * size).astype(int))


def sampled(rows: np.ndarray, members: int) -> np.ndarray:
    """The numbers of the rows that are true, or of some if sorting all their members would take long."""
    numbers = np.flatnonzero(rows)
    return numbers[_scattered(len(numbers), max(_MOST_PREDICTIONS // members, 1000))]


class StateSample:
    """Takes some cells of each variable from its blocks, which may come in any order."""

    def __init__(self, sizes: Sequence[int], members: int) -> None:
        most = max((_MOST_CELLS if members <= _LARGEST_MATRIX else _LARGEST_MATRIX) // len(sizes), 1)
        self._cells = [_scattered(size, most) for size in sizes]
        self._rows: list[dict[int, np.ndarray]] = [{} for _ in sizes]

    def see(self, number: int, first: int, A: np.ndarray) -> None:
        """A holds an unbroken run of cells, from the flat index `first` on."""
        A, cells = A.reshape(-1, A.shape[-1]), self._cells[number] - first
        self._rows[number][first] = A[cells[(cells >= 0) & (cells < len(A))]]

    def singular_values(self) -> np.ndarray:
        """Each variable is scaled to the same total variance, so that its units do not matter."""
        scaled = []
        for rows in self._rows:
            X = anomalies(np.concatenate([rows[first] for first in sorted(rows)]))
            X = X[np.isfinite(X[:, 0])]
            scaled.append(X / (np.sqrt(np.vdot(X, X)) or 1))
        X = np.concatenate(scaled)
        return scores.singular_values(X) if np.isfinite(X).all() else np.empty(0)


def row_sums(weights: Weights, members: int) -> dict[str, np.ndarray]:
    """N times each member's weight in the analysis mean: the mean over places, and the RMS off 1."""
    rows = _scattered(len(weights.reached), max(_MOST_WEIGHTS // members**2, 1))
    sums = weights.x5(rows).sum(axis=-1) if len(rows) else np.ones((1, members))
    return {"member/row_sums": sums.mean(axis=0), "cycle/row_sum_spread": np.array(scores.rms(sums - 1))}
