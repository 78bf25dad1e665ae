"""The deterministic ensemble Kalman filter (Sakov and Oke 2008)."""

import numpy as np

from enkf_tasks.maths import gram
from enkf_tasks.maths.gain import apply_gain
from enkf_tasks.maths.localisation import MatrixFunction
from enkf_tasks.maths.schemes.interface import Scheme
from enkf_tasks.maths.update import spread


def weights(S: np.ndarray, d: np.ndarray) -> np.ndarray:
    """Return X5 with half the gain on the anomalies, T = I - G S / 2 (Sakov and Oke 2008, eq. 15)."""
    N = S.shape[-1]
    return np.eye(N) + apply_gain(S, d[..., None] / np.sqrt(N - 1) - S / 2)


def _tapered(apply: MatrixFunction, S: np.ndarray, innovation: np.ndarray) -> np.ndarray:
    return apply(np.reciprocal, innovation - S / 2)


def _kernel(sums: gram.Grams, largest: float) -> tuple[np.ndarray, np.ndarray]:
    precision, innovation = sums.system()
    T = gram.inverse(precision)
    w = T @ innovation
    gram.add_to_diagonal(T, -1)
    T *= 0.5
    return T, w[..., 0]


def _posterior_variance(analysis: np.ndarray, forecast: np.ndarray) -> np.ndarray:
    """Return the variance that the Kalman filter would leave, which is less than the DEnKF's.

    The Kalman filter leaves M = (I + S'S)^-1. Here T = (I + M) / 2, and so M = T^2 - (I - T)^2.
    """
    return np.maximum(spread(analysis) ** 2 - spread(analysis - forecast) ** 2, 0)


DENKF = Scheme(
    "denkf",
    "deterministic ensemble Kalman filter (DEnKF)",
    weights,
    tapered=_tapered,
    kernel=_kernel,
    symmetric=True,
    posterior_variance=_posterior_variance,
)
