"""Analysis schemes. Each returns X5 (..., N, N), such that the analysis is A @ X5.

S (..., m, N) and d (..., m) are the whitened anomalies and innovations from `whiten`. A row of zeros is
an observation that is not there, which is how places with different m share a batch.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from enkf_tasks.maths.correlated import inverse_root

# Forming S'S squares the condition number. Past this sum of squares the slower SVD of S is used.
ILL_CONDITIONED = 1e6


def whiten(HA: np.ndarray, y: np.ndarray, error: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """S = R^(-1/2) (HA - mean) / sqrt(N-1) and d = R^(-1/2) (y - mean).

    `error` is one standard deviation for all, one for each observation (m,), or the covariance R (m, m).
    """
    mean, error = HA.mean(axis=-1), np.asarray(error, float)
    std = np.sqrt(error.diagonal()) if error.ndim == 2 else np.broadcast_to(error, mean.shape)
    S, d = np.subtract(HA, mean[:, None], dtype=float), (y - mean) / std
    S /= std[:, None] * np.sqrt(max(HA.shape[-1] - 1, 1))
    if error.ndim < 2:
        return S, d
    W = inverse_root(error / np.outer(std, std))
    return W @ S, W @ d


def _t(matrices: np.ndarray) -> np.ndarray:
    return matrices.swapaxes(-1, -2)


@dataclass(frozen=True)
class _Spectrum:
    """S'S = B'B, where B (..., r, N) has orthogonal rows of squared length `lam`, and r = min(m, N)."""

    lam: np.ndarray
    B: np.ndarray
    gain: Callable[[np.ndarray], np.ndarray]
    """Y (..., m, k) -> (I + S'S)^-1 S' Y."""


def _ill_conditioned(S: np.ndarray) -> bool:
    return bool(np.einsum("...ij,...ij->...", S, S).max(initial=0) > ILL_CONDITIONED)


def _spectrum(S: np.ndarray) -> _Spectrum:
    """Decompose S in the smaller of the two spaces."""
    m, N = S.shape[-2:]
    if _ill_conditioned(S):
        U, s, Vt = np.linalg.svd(S, full_matrices=False)
        lam, B = s[..., None] ** 2, s[..., None] * Vt
    elif m < N:
        values, U = np.linalg.eigh(S @ _t(S))
        lam, B = np.maximum(values, 0)[..., None], _t(U) @ S
    else:
        values, V = np.linalg.eigh(_t(S) @ S)
        lam = np.maximum(values, 0)[..., None]
        return _Spectrum(lam, np.sqrt(lam) * _t(V), lambda Y: V @ (_t(V) @ (_t(S) @ Y) / (1 + lam)))
    return _Spectrum(lam, B, lambda Y: _t(B) @ (_t(U) @ Y / (1 + lam)))


def _gain(S: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """G Y, by solving in the smaller of the two spaces."""
    m, N = S.shape[-2:]
    if _ill_conditioned(S):
        return _spectrum(S).gain(Y)
    if m < N:
        return _t(S) @ np.linalg.solve(np.eye(m) + S @ _t(S), Y)
    return np.linalg.solve(np.eye(N) + _t(S) @ S, _t(S) @ Y)


def sqrt(S: np.ndarray, d: np.ndarray) -> np.ndarray:
    """The symmetric square root, T = (I + S'S)^(-1/2) (Evensen 2009, eq. 75)."""
    N = S.shape[-1]
    spectrum = _spectrum(S)
    root = np.sqrt(1 + spectrum.lam)
    # (1 / root - 1) / lam, in a form that holds at lam = 0.
    shrink = _t(spectrum.B) @ (spectrum.B / (root * (1 + root)))
    return np.eye(N) - shrink + spectrum.gain(d[..., None]) / np.sqrt(N - 1)


def stochastic(S: np.ndarray, d: np.ndarray, E: np.ndarray) -> np.ndarray:
    """Perturbed observations, T = I + G (E - S) (Evensen 2003, eq. 54, with the exact R).

    E (..., m, N) holds whitened, centred perturbations over sqrt(N-1).
    """
    N = S.shape[-1]
    return np.eye(N) + _gain(S, d[..., None] / np.sqrt(N - 1) + E - S)


def denkf(S: np.ndarray, d: np.ndarray) -> np.ndarray:
    """Half the gain on the anomalies, T = I - G S / 2 (Sakov and Oke 2008, eq. 15)."""
    N = S.shape[-1]
    return np.eye(N) + _gain(S, d[..., None] / np.sqrt(N - 1) - S / 2)


def log_likelihood(S: np.ndarray, d: np.ndarray, log_det_R: float = 0.0) -> np.ndarray:
    """The log of the Gaussian density of the innovations, whose covariance is R + HPH'.

    `log_det_R` is twice the sum of the logarithms of the errors if those are uncorrelated.
    """
    spectrum = _spectrum(S)
    w = spectrum.gain(d[..., None])
    # d'd - d'S G d as a sum of squares, which does not cancel when an observation is nearly exact.
    misfit = ((d[..., None] - S @ w) ** 2).sum(axis=(-1, -2)) + (w**2).sum(axis=(-1, -2))
    log_det = log_det_R + np.log1p(spectrum.lam).sum(axis=(-1, -2))
    return -(d.shape[-1] * np.log(2 * np.pi) + log_det + misfit) / 2
