"""Ensemble forecast sensitivity to observations (EFSO; Kalnay et al. 2012).

The gain is K = Xa Ya' R^-1 / (N - 1), where Xa and Ya are the analysis' anomalies in the state and at the m
observations. So the innovations dy change a later forecast by c = Xf Ya' R^-1 dy / (N - 1), where Xf are the
anomalies of that forecast. If its errors with and without the analysis are ea and eb, the observations have
changed the squared error by c' (ea + eb). That is a sum with one term for each observation.
"""

import numpy as np


def impacts(pulls: np.ndarray, Xf: np.ndarray, e: np.ndarray) -> np.ndarray:
    """Return each observation's share (m,) in the change of the squared error. A negative one has helped.

    `pulls` (m, N) are the rows of R^-1 Ya, each times its element of dy / (N - 1). Xf (p, N) and e = ea + eb
    (p,) are taken at p points, and are scaled so that the norm is a plain sum of squares.
    """
    return pulls @ (Xf.T @ e)


def tapered_impacts(
    pulls: np.ndarray, Xf: np.ndarray, e: np.ndarray, rows: np.ndarray, taper: np.ndarray
) -> np.ndarray:
    """Return the same where each point is reached only by its `rows`, with their `taper`, both (p, k)."""
    shares = taper * (pulls[rows] @ Xf[..., None])[..., 0] * e[:, None]
    return np.bincount(rows.ravel(), shares.ravel(), len(pulls))
