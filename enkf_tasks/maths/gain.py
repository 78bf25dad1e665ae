"""What the schemes share: whitening, the gain in the ensemble's space, and the innovations' likelihood.

S (..., m, N) and d (..., m) are the whitened anomalies and innovations from `whiten`. The gain is
G = (I + S'S)^-1 S'. A row of zeros is an absent observation, so places with different m can share a batch.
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
class Spectrum:
    """S'S = B'B, where B (..., r, N) has orthogonal rows of squared length `lam`, and r = min(m, N)."""

    lam: np.ndarray
    B: np.ndarray
    gain: Callable[[np.ndarray], np.ndarray]
    """Y (..., m, k) -> (I + S'S)^-1 S' Y."""


def _ill_conditioned(S: np.ndarray) -> bool:
    return bool(np.einsum("...ij,...ij->...", S, S).max(initial=0) > ILL_CONDITIONED)


def decompose(S: np.ndarray) -> Spectrum:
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
        return Spectrum(lam, np.sqrt(lam) * _t(V), lambda Y: V @ (_t(V) @ (_t(S) @ Y) / (1 + lam)))
    return Spectrum(lam, B, lambda Y: _t(B) @ (_t(U) @ Y / (1 + lam)))


def apply_gain(S: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """G Y, by solving in the smaller of the two spaces."""
    m, N = S.shape[-2:]
    if _ill_conditioned(S):
        return decompose(S).gain(Y)
    if m < N:
        return _t(S) @ np.linalg.solve(np.eye(m) + S @ _t(S), Y)
    return np.linalg.solve(np.eye(N) + _t(S) @ S, _t(S) @ Y)


def log_likelihood(S: np.ndarray, d: np.ndarray, log_det_R: float = 0.0) -> np.ndarray:
    """The log of the Gaussian density of the innovations, whose covariance is R + HPH'.

    `log_det_R` is twice the sum of the logarithms of the errors if those are uncorrelated.
    """
    spectrum = decompose(S)
    w = spectrum.gain(d[..., None])
    # d'd - d'S G d as a sum of squares, which does not cancel when an observation is nearly exact.
    misfit = ((d[..., None] - S @ w) ** 2).sum(axis=(-1, -2)) + (w**2).sum(axis=(-1, -2))
    log_det = log_det_R + np.log1p(spectrum.lam).sum(axis=(-1, -2))
    return -(d.shape[-1] * np.log(2 * np.pi) + log_det + misfit) / 2
