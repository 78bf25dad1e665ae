"""Tapers, and the rows of a local analysis."""

from collections.abc import Callable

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
