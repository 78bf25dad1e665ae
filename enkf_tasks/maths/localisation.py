"""Tapers, and the two ways to localise with them.

R-localisation, or local analysis, multiplies each place's rows of S, d and E by the square root of the taper
(Hunt et al. 2007). It turns the ETKF into the LETKF.

B-localisation tapers the covariances, so that the gain is (taper * PH') (taper * HPH' + R)^-1 (Katzfuss et
al. 2016). That inverse is the same for all places, so it is applied once, to give Z (m, N). At each place, X5
is then I + S' diag(taper) Z. Below, B is the whitened and tapered HPH', and C is I + B.
"""

from collections.abc import Callable
from typing import Any

import numpy as np


def gaspari_cohn(distance: np.ndarray) -> np.ndarray:
    """Return the taper of Gaspari and Cohn (1999, eq. 4.10), which reaches zero at a `distance` of 1."""
    z = np.minimum(2 * distance, 2.0)
    near = 1 + z**2 * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    # This branch is factorised, so that it reaches zero from above without cancellation.
    far = ((2 - z) ** 2) ** 2 * ((2 * z + 4) * z - 1) / (24 * np.maximum(z, 1))
    return np.where(z <= 1, near, far)


# A distance that equals the radius counts as within it, however it was rounded.
INCLUSIVE = 1 + 1e-12

TAPERS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "gaspari_cohn": gaspari_cohn,
    "gaspari_cohn_squared": lambda distance: gaspari_cohn(distance) ** 2,
    "step": lambda distance: (distance <= INCLUSIVE).astype(float),
}


def vertical_taper(levels: np.ndarray, level: np.ndarray | float, radius: float, taper: str) -> np.ndarray:
    """Return the taper at `level` of observations at `levels`. One whose level is NaN counts in full."""
    return TAPERS[taper](np.nan_to_num(np.abs(levels - level) / radius))


def localise(values: np.ndarray, rows: np.ndarray, taper: np.ndarray) -> np.ndarray:
    """Return each place's `rows` (P, m) of S, d or E, times the square root of its `taper` (P, m)."""
    local = values[rows]
    local *= np.sqrt(taper).reshape(taper.shape + (1,) * (values.ndim - 1))
    return local


def correlation_threshold(N: int) -> float:
    """Return 3 / sqrt(N), three standard errors of the sample correlation of two unrelated values."""
    return 3 / N**0.5


def correlated(deviations: np.ndarray, S: np.ndarray, threshold: float) -> np.ndarray:
    """Return which observations each value may use (n, m), from the anomalies (n, N) and S (m, N).

    They are those whose sample correlation with the value exceeds the threshold in size (Vossepoel et al.
    2025). A threshold of 0 admits every observation. A value with no spread uses none.
    """

    def of_unit_length(rows: np.ndarray) -> np.ndarray:
        length = np.linalg.norm(rows, axis=1, keepdims=True)
        return np.divide(rows, length, out=np.zeros_like(rows), where=length > 0)

    if not threshold:
        return np.repeat(deviations.any(axis=1, keepdims=True), len(S), axis=1)
    return np.minimum(np.abs(of_unit_length(deviations) @ of_unit_length(S).T), 1) > threshold


# Up to this many observations B is decomposed. With more, it stays sparse and is used only in products.
DENSE = 1500
# A taper that wraps round a short period is not quite a correlation, and gives B negative eigenvalues.
_LOWEST_EIGENVALUE = -0.5
_MOST_TERMS = 30_000

MatrixFunction = Callable[[Callable[[np.ndarray], np.ndarray], np.ndarray], np.ndarray]
"""Takes a function f of the eigenvalues and a matrix Y (m, k), and returns f(C) Y."""


def _by_eigenvectors(B: np.ndarray) -> MatrixFunction:
    """Return a function that computes f(C) Y from the eigenvectors of a dense B."""
    values, V = np.linalg.eigh(B)
    return lambda f, Y: V @ (f(1 + np.maximum(values, _LOWEST_EIGENVALUE))[:, None] * (V.T @ Y))


def _by_chebyshev(B: Any) -> MatrixFunction:
    """Return a function that computes f(C) Y for a sparse B, by a Chebyshev series for f.

    The series holds over an interval that contains all the eigenvalues.
    """
    from scipy.fft import dct

    highest = max(float(abs(B).sum(axis=1).max()), 1.0)
    centre, half = (highest + _LOWEST_EIGENVALUE) / 2, (highest - _LOWEST_EIGENVALUE) / 2
    # The error falls by a factor of e in sqrt(condition) / 2 terms.
    terms = int(18 * np.sqrt((1 + highest) / (1 + _LOWEST_EIGENVALUE))) + 8
    if terms > _MOST_TERMS:
        raise np.linalg.LinAlgError("the observations' errors are too small beside the ensemble's spread")
    nodes = 1 + centre + half * np.cos(np.pi * (np.arange(terms) + 0.5) / terms)

    def apply(f: Callable[[np.ndarray], np.ndarray], Y: np.ndarray) -> np.ndarray:
        coefficients = dct(f(nodes)) / terms
        before, now = Y, (B @ Y - centre * Y) / half
        total = coefficients[0] / 2 * before + coefficients[1] * now
        for coefficient in coefficients[2:]:
            before, now = now, 2 / half * (B @ now - centre * now) - before
            total += coefficient * now
            # Inside the interval no polynomial exceeds 1.
            if np.linalg.norm(now) > 2 * np.linalg.norm(Y):
                raise np.linalg.LinAlgError("the tapered covariance is not positive")
        return total

    return apply


def solve_tapered(
    form: Callable[..., np.ndarray], B: Any, S: np.ndarray, d: np.ndarray, *E: np.ndarray
) -> np.ndarray:
    """Return Z (m, N) of B-localisation. B (m, m) is an array, or one of SciPy's sparse arrays.

    `form` is a scheme's tapered form. It takes a `MatrixFunction`, S, d / sqrt(N-1) as a column, and any E.
    """
    if isinstance(B, np.ndarray):
        apply = _by_eigenvectors(B)
    else:
        apply = _by_eigenvectors(B.toarray()) if len(S) <= DENSE else _by_chebyshev(B)
    return form(apply, S, d[:, None] / np.sqrt(S.shape[1] - 1), *E)


def tapered_weights(S: np.ndarray, Z: np.ndarray) -> np.ndarray:
    """Return X5 (..., N, N) from a place's rows of S and of Z (..., m, N). Z must hold the taper already."""
    return np.eye(S.shape[-1]) + S.swapaxes(-1, -2) @ Z
