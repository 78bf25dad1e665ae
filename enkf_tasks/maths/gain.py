"""What all schemes share: whitening, the gain in ensemble space, and the likelihood of the innovations.

To whiten is to multiply by R^(-1/2), which makes the observation errors independent and of unit variance. S
(..., m, N) and d (..., m) are the whitened anomalies and innovations, and the gain is G = (I + S'S)^-1 S'. A
row of zeros is an absent observation, so places with different m can share a batch.

Where errors are correlated, S and d are first divided by the errors' standard deviations alone. A matrix W
from `whitening_matrix` or `subspace` then removes the correlation, and W S and W d suit any scheme.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

# Forming S'S squares the condition number. Past this sum of squares the slower SVD of S is used.
ILL_CONDITIONED = 1e6
# Eigenvalues of a correlation matrix under this fraction of the largest are rounding errors.
_ROUNDING = 1e-12
# A direction in which no perturbation varies gets this error, as a fraction of the ensemble's spread.
_LEAST_ERROR = 1e-7


def whiten(HA: np.ndarray, y: np.ndarray, error: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """Return S = R^(-1/2) (HA - mean) / sqrt(N-1) and d = R^(-1/2) (y - mean), for HA (m, N) and y (m,).

    `error` is one standard deviation for all, one for each observation (m,), or the covariance R (m, m).
    """
    mean, error = HA.mean(axis=-1), np.asarray(error, float)
    std = np.sqrt(error.diagonal()) if error.ndim == 2 else np.broadcast_to(error, mean.shape)
    S, d = np.subtract(HA, mean[:, None], dtype=float), (y - mean) / std
    S /= std[:, None] * np.sqrt(max(HA.shape[-1] - 1, 1))
    if error.ndim < 2:
        return S, d
    W = whitening_matrix(error / np.outer(std, std))
    return W @ S, W @ d


def _transpose(matrices: np.ndarray) -> np.ndarray:
    return matrices.swapaxes(-1, -2)


@dataclass(frozen=True)
class Spectrum:
    """The decomposition S'S = B'B, in which B (..., r, N) has orthogonal rows and r = min(m, N).

    The `eigenvalues` (..., r, 1) of S'S are the squared lengths of those rows.
    """

    eigenvalues: np.ndarray
    B: np.ndarray
    gain: Callable[[np.ndarray], np.ndarray]
    """Returns G Y (..., N, k) for any Y (..., m, k)."""


def _ill_conditioned(S: np.ndarray) -> bool:
    return bool(np.einsum("...ij,...ij->...", S, S).max(initial=0) > ILL_CONDITIONED)


def decompose(S: np.ndarray) -> Spectrum:
    """Decompose S in observation space or in ensemble space, whichever is smaller."""
    m, N = S.shape[-2:]
    if _ill_conditioned(S):
        U, s, Vt = np.linalg.svd(S, full_matrices=False)
        eigenvalues, B = s[..., None] ** 2, s[..., None] * Vt
    elif m < N:
        values, U = np.linalg.eigh(S @ _transpose(S))
        eigenvalues, B = np.maximum(values, 0)[..., None], _transpose(U) @ S
    else:
        values, V = np.linalg.eigh(_transpose(S) @ S)
        eigenvalues = np.maximum(values, 0)[..., None]
        return Spectrum(
            eigenvalues,
            np.sqrt(eigenvalues) * _transpose(V),
            lambda Y: V @ (_transpose(V) @ (_transpose(S) @ Y) / (1 + eigenvalues)),
        )
    return Spectrum(eigenvalues, B, lambda Y: _transpose(B) @ (_transpose(U) @ Y / (1 + eigenvalues)))


def apply_gain(S: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """Return G Y (..., N, k) for Y (..., m, k), by solving an m by m or an N by N system, the smaller."""
    m, N = S.shape[-2:]
    if _ill_conditioned(S):
        return decompose(S).gain(Y)
    if m < N:
        return _transpose(S) @ np.linalg.solve(np.eye(m) + S @ _transpose(S), Y)
    return np.linalg.solve(np.eye(N) + _transpose(S) @ S, _transpose(S) @ Y)


def log_likelihood(S: np.ndarray, d: np.ndarray, log_det_R: float = 0.0) -> np.ndarray:
    """Return the log of the Gaussian density of the innovations, whose covariance is R + HPH'.

    If the errors are uncorrelated, `log_det_R` is twice the sum of the logarithms of their standard
    deviations.
    """
    spectrum = decompose(S)
    w = spectrum.gain(d[..., None])
    # This is d'd - d'S G d, as a sum of squares that does not cancel when an observation is nearly exact.
    misfit = ((d[..., None] - S @ w) ** 2).sum(axis=(-1, -2)) + (w**2).sum(axis=(-1, -2))
    log_det = log_det_R + np.log1p(spectrum.eigenvalues).sum(axis=(-1, -2))
    return -(d.shape[-1] * np.log(2 * np.pi) + log_det + misfit) / 2


def _power(correlation: np.ndarray, exponent: float) -> np.ndarray:
    values, V = np.linalg.eigh(correlation)
    kept = values > _ROUNDING * values.max(initial=0)
    return (V[:, kept] * values[kept] ** exponent) @ V[:, kept].T


def whitening_matrix(correlation: np.ndarray) -> np.ndarray:
    """Return W (m, m), the symmetric inverse square root of the errors' correlation matrix.

    Since W is symmetric, its row i still belongs mostly to observation i, and can take that observation's
    taper. A singular matrix gets the pseudo-inverse, so two observations that share all their error count
    once.
    """
    return _power(correlation, -0.5)


def correlation_root(correlation: np.ndarray) -> np.ndarray:
    """Return the symmetric square root (m, m), which turns white noise into errors with this correlation."""
    return _power(correlation, 0.5)


def subspace(S: np.ndarray, E: np.ndarray, truncation: float = 0.99) -> np.ndarray:
    """Return W (r, m) for R = E E', by the subspace pseudo-inverse of Evensen (2004, section 7.3).

    E (m, k) holds k centred perturbations, divided by sqrt(k - 1). The r leading singular vectors of S that
    hold the fraction `truncation` of its variance are kept. No m by m matrix is formed.
    """
    U, s, _ = np.linalg.svd(S, full_matrices=False)
    held_before = np.cumsum(s**2) - s**2
    r = int(np.sum((held_before < truncation * np.sum(s**2)) & (s > 1e-10 * s.max(initial=0))))
    inverse = U[:, :r].T / s[:r, None]
    U1, s1, _ = np.linalg.svd(np.pad(inverse @ E, ((0, 0), (0, max(r - E.shape[1], 0)))), full_matrices=False)
    # With Z' = U1' s^-1 U', this W gives S'W'(I + W S S'W')^-1 W = S'Z (I + s1^2)^-1 Z'.
    return U1.T @ inverse / np.maximum(s1, _LEAST_ERROR)[:, None]
