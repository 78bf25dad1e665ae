"""The serial square-root filter, which takes one observation at a time.

For one observation the EnSRF (Whitaker and Hamill 2002, eq. 13) and the EAKF (Anderson 2001) are the same
map, I + s u', where s is the observation's row of S when its turn comes. A taper multiplies u, so X5 at a
place is the product of I + taper s u' over the observations in their order.
"""

from collections.abc import Iterable
from itertools import repeat

import numpy as np

from enkf_tasks.maths.schemes.interface import Scheme
from enkf_tasks.maths.schemes.sqrt import members_variance

TaperRow = tuple[np.ndarray, np.ndarray]
"""The rows of the observations that one observation updates, without repeats, and its taper at each."""

# This many observations go into one matrix product. Each group costs a triangular system of this size.
_GROUP = 32


def _sweep(Z: np.ndarray, taper_rows: Iterable[TaperRow | None]) -> tuple[np.ndarray, np.ndarray]:
    """Assimilate the observations in turn, and return s and u. Z = S - d / sqrt(N-1) is overwritten."""
    s, u = np.empty_like(Z), np.empty_like(Z)
    for j, taper_row in zip(range(Z.shape[-2]), taper_rows, strict=False):
        mean = Z[..., j, :].mean(axis=-1, keepdims=True)
        s[..., j, :] = row = Z[..., j, :] - mean
        variance = 1 + (row**2).sum(axis=-1, keepdims=True)
        u[..., j, :] = -mean / variance - row / (variance + np.sqrt(variance))
        later, taper = (
            (slice(j + 1, None), 1.0) if taper_row is None else (taper_row[0], taper_row[1][:, None])
        )
        Z[..., later, :] += taper * (Z[..., later, :] @ row[..., None]) * u[..., j, None, :]
    return s, u


def _misfits(S: np.ndarray, d: np.ndarray) -> np.ndarray:
    return S - d[..., None] / np.sqrt(S.shape[-1] - 1)


def rank_one_factors(
    S: np.ndarray, d: np.ndarray, taper_rows: Iterable[TaperRow]
) -> tuple[np.ndarray, np.ndarray]:
    """Return s and u, both (m, N), given the taper of each observation at the others."""
    return _sweep(_misfits(S, d), taper_rows)


def product(s: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Return X5 = (I + s1 u1') (I + s2 u2') ..., for s and u (..., m, N)."""
    m, N = s.shape[-2:]
    X5 = np.tile(np.eye(N), (*s.shape[:-2], 1, 1))
    for first in range(0, m, _GROUP):
        left, right = s[..., first : first + _GROUP, :].swapaxes(-1, -2), u[..., first : first + _GROUP, :]
        chained = np.eye(right.shape[-2]) - np.triu(right @ left, 1)
        X5 += X5 @ left @ np.linalg.solve(chained, right)
    return X5


def weights(S: np.ndarray, d: np.ndarray) -> np.ndarray:
    """Return X5 with no taper. It gives the ETKF's mean and covariance, whatever the order."""
    Z, (m, N) = _misfits(S, d), S.shape[-2:]
    size = max(_GROUP, N)
    X5 = product(*_sweep(Z[..., :size, :], repeat(None)))
    for first in range(size, m, size):
        X5 = X5 @ product(*_sweep(Z[..., first : first + size, :] @ X5, repeat(None)))
    return X5


SERIAL = Scheme(
    "serial",
    "serial ensemble square-root filter (EnSRF, EAKF)",
    weights,
    local_title="serial ensemble square-root filter (EnSRF, EAKF) with a tapered gain",
    aliases=("eakf", "ensrf"),
    sequential=True,
    posterior_variance=members_variance,
)
