"""Analysis schemes. Each returns X5 (..., N, N), such that the analysis is A @ X5.

S (..., m, N) and d (..., m) are the whitened anomalies and innovations from `whiten`. A row of zeros is
an observation that is not there, which is how places with different m share a batch.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

# Forming S'S squares the condition number. Past this sum of squares the slower SVD of S is used.
_ILL_CONDITIONED = 1e6


def whiten(HA: np.ndarray, y: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """S = R^(-1/2) (HA - mean) / sqrt(N-1) and d = R^(-1/2) (y - mean), for diagonal R = error^2."""
    mean = HA.mean(axis=-1)
    return (HA - mean[:, None]) / (error[:, None] * np.sqrt(HA.shape[-1] - 1)), (y - mean) / error


def _t(matrices: np.ndarray) -> np.ndarray:
    return matrices.swapaxes(-1, -2)


@dataclass(frozen=True)
class _Spectrum:
    """S'S = B'B, where B (..., r, N) has orthogonal rows of squared length `lam`, and r = min(m, N)."""

    lam: np.ndarray
    B: np.ndarray
    gain: Callable[[np.ndarray], np.ndarray]
    """Y (..., m, k) -> (I + S'S)^-1 S' Y."""


def _spectrum(S: np.ndarray) -> _Spectrum:
    """Decompose S in the smaller of the two spaces."""
    m, N = S.shape[-2:]
    if np.einsum("...ij,...ij->...", S, S).max(initial=0) > _ILL_CONDITIONED:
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
    return np.eye(N) + _spectrum(S).gain(d[..., None] / np.sqrt(N - 1) + E - S)
