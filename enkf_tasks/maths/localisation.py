"""Tapers, and the rows of a local analysis."""

from collections.abc import Callable
from typing import Any

import numpy as np


def gaspari_cohn(distance: np.ndarray) -> np.ndarray:
    """Gaspari and Cohn (1999, eq. 4.10), with distance in units of the radius at which it ends."""
    z = np.minimum(2 * distance, 2.0)
    near = 1 + z**2 * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    # Factorised, so that it reaches zero from above without cancellation.
    far = ((2 - z) ** 2) ** 2 * ((2 * z + 4) * z - 1) / (24 * np.maximum(z, 1))
    return np.where(z <= 1, near, far)


# The radius is inclusive, whatever the rounding of a distance that equals it.
INCLUSIVE = 1 + 1e-12

TAPERS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "gaspari_cohn": gaspari_cohn,
    "gaspari_cohn_squared": lambda distance: gaspari_cohn(distance) ** 2,
    "step": lambda distance: (distance <= INCLUSIVE).astype(float),
}


def vertical_taper(levels: np.ndarray, level: np.ndarray | float, radius: float, taper: str) -> np.ndarray:
    """At `level`, the taper of observations at `levels`. One whose level is NaN counts in full."""
    return TAPERS[taper](np.nan_to_num(np.abs(levels - level) / radius))


def localise(values: np.ndarray, rows: np.ndarray, taper: np.ndarray) -> np.ndarray:
    """Each place's rows of S, d or E, times the square root of the taper (Hunt et al. 2007)."""
    local = values[rows]
    local *= np.sqrt(taper).reshape(taper.shape + (1,) * (values.ndim - 1))
    return local


# The inverse is the same for all places, so it is applied once, to give Z (m, N). Then at each place
# X5 = I + S' diag(taper) Z. B stands for the whitened, tapered HPH', and C for I + B.

# Up to this many observations B is decomposed. Past it, it stays sparse and only multiplies.
DENSE = 1500
# A taper that wraps round a short period is not quite a correlation, and leaves B eigenvalues under 0.
_LOWEST = -0.5
_MOST_TERMS = 30_000

MatrixFunction = Callable[[Callable[[np.ndarray], np.ndarray], np.ndarray], np.ndarray]
"""(f, Y) -> f(C) Y."""


def _decomposed(B: np.ndarray) -> MatrixFunction:
    values, V = np.linalg.eigh(B)
    return lambda f, Y: V @ (f(1 + np.maximum(values, _LOWEST))[:, None] * (V.T @ Y))


def _expanded(B: Any) -> MatrixFunction:
    """By Chebyshev polynomials over an interval that holds the eigenvalues."""
    from scipy.fft import dct

    highest = max(float(abs(B).sum(axis=1).max()), 1.0)
    centre, half = (highest + _LOWEST) / 2, (highest - _LOWEST) / 2
    # The error falls by a factor of e in sqrt(condition) / 2 terms.
    terms = int(18 * np.sqrt((1 + highest) / (1 + _LOWEST))) + 8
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
    """Return Z (m, N). B (m, m) is an array, or one of SciPy's sparse arrays.

    `form` is a scheme's tapered form. It takes an `Apply`, S, d / sqrt(N-1) as a column, and any E.
    """
    if isinstance(B, np.ndarray):
        apply = _decomposed(B)
    else:
        apply = _decomposed(B.toarray()) if len(S) <= DENSE else _expanded(B)
    return form(apply, S, d[:, None] / np.sqrt(S.shape[1] - 1), *E)


def tapered_weights(S: np.ndarray, Z: np.ndarray) -> np.ndarray:
    """X5 from a place's rows of S and of Z (..., m, N), the latter times the taper."""
    return np.eye(S.shape[-1]) + S.swapaxes(-1, -2) @ Z
