"""Weights that mix the members alike at every place, and keep their mean and covariance."""

import numpy as np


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
