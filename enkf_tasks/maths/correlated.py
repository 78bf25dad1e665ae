"""Correlated observation errors. Each function gives a W that whitens: W S and W d suit any scheme.

S, d and E come scaled by the errors' standard deviations alone.
"""

import numpy as np

# Eigenvalues of a correlation matrix under this fraction of the largest are rounding errors.
_NULL = 1e-12
# A direction in which no perturbation varies is observed this well, relative to the ensemble's spread.
_LEAST_ERROR = 1e-7


def _power(correlation: np.ndarray, exponent: float) -> np.ndarray:
    values, V = np.linalg.eigh(correlation)
    kept = values > _NULL * values.max(initial=0)
    return (V[:, kept] * values[kept] ** exponent) @ V[:, kept].T


def inverse_root(correlation: np.ndarray) -> np.ndarray:
    """The symmetric W, whose row i still belongs mostly to observation i and so can take its taper.

    A singular matrix gets the pseudo-inverse: two observations that share all their error count once.
    """
    return _power(correlation, -0.5)


def root(correlation: np.ndarray) -> np.ndarray:
    """Turns white noise into errors with this correlation."""
    return _power(correlation, 0.5)


def subspace(S: np.ndarray, E: np.ndarray, truncation: float = 0.99) -> np.ndarray:
    """W (r, m) for R = E E', by the subspace pseudo-inverse of Evensen (2004, section 7.3).

    E (m, any) holds centred perturbations over the square root of one less than their number. The r leading
    singular vectors of S that hold the fraction `truncation` of its variance are kept. No m by m matrix is
    formed.
    """
    U, s, _ = np.linalg.svd(S, full_matrices=False)
    held_before = np.cumsum(s**2) - s**2
    r = int(np.sum((held_before < truncation * np.sum(s**2)) & (s > 1e-10 * s.max(initial=0))))
    inverse = U[:, :r].T / s[:r, None]
    U1, s1, _ = np.linalg.svd(np.pad(inverse @ E, ((0, 0), (0, max(r - E.shape[1], 0)))), full_matrices=False)
    # With Z' = U1' s^-1 U', this W gives S'W'(I + W S S'W')^-1 W = S'Z (I + s1^2)^-1 Z'.
    return U1.T @ inverse / np.maximum(s1, _LEAST_ERROR)[:, None]
