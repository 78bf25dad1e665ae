"""Two published schemes that are known to go wrong. They serve comparisons, and no config can choose them."""

import numpy as np
from numpy.typing import ArrayLike

from enkf_tasks.maths.checked import centred, numbers, whitened
from enkf_tasks.maths.update import anomalies


def one_sided_sqrt(S: ArrayLike, d: ArrayLike) -> np.ndarray:
    """Return X5 (N, N) with T = V (I + s^2)^(-1/2), where S = U s V' (Evensen 2009, eq. 72).

    The sum of squares about the Kalman mean is right. But the members' mean is moved off the Kalman mean, and
    the observed values vary in at most m members, which become outliers (Bannister 2008).
    """
    S, d = whitened(numbers("S", S, ("m", "N")), d)
    m, N = S.shape
    U, s, Vt = np.linalg.svd(S, full_matrices=m < N)
    w = Vt[: len(s)].T @ (s / (1 + s**2) * (U.T @ d)) / np.sqrt(N - 1)
    T = Vt.T / np.sqrt(1 + np.pad(s, (0, N - len(s))) ** 2)
    return 1 / N + anomalies((w[:, None] + T).T).T


def summed_svd(S: ArrayLike, d: ArrayLike, E: ArrayLike, *, uncorrelated: bool = True) -> np.ndarray:
    """Return X5 (N, N) for perturbed observations, with SS' + R taken as (S + E)(S + E)'.

    This is Evensen (2003), eqs. 57 to 61. Eq. 57 asks for SE' = 0, so E is first made `uncorrelated` with S.
    From m = N - 1 on, that leaves nothing of E, and all members collapse into one. If E is used as it was
    drawn they do not collapse, but the cross terms are wrong: the analysis keeps too much spread, and near m
    = N far more than the forecast had.
    """
    S, d = whitened(numbers("S", S, ("m", "N")), d)
    N, E = S.shape[1], centred("E", numbers("E", E, S.shape))
    if uncorrelated:
        E = E - E @ np.linalg.pinv(S, rtol=1e-10) @ S
    inverse = np.linalg.pinv(S + E, rtol=1e-10)
    return np.eye(N) + (inverse @ S).T @ (inverse @ (d[:, None] / np.sqrt(N - 1) + E - S))
