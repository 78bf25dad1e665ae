"""The schemes for many places at once, in matrix products alone.

A local analysis needs only S'S, S'd and S'E at each place, and each is a taper-weighted sum over
observations. So places that share their observations get theirs from one product, and the N by N problems
that remain are solved by products too, which take a fifth of the time of LAPACK's decompositions.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import as_strided

# The products of so many pairs of values are held at once.
_PAIRS = 2**20


@dataclass(frozen=True)
class Grams:
    """At each of P places, with the taper: S'S (P, N, N), S'd (P, N), d'd (P,) and perhaps S'E (P, N, N)."""

    SS: np.ndarray
    Sd: np.ndarray
    dd: np.ndarray
    SE: np.ndarray | None

    def system(self) -> tuple[np.ndarray, np.ndarray]:
        """Return I + S'S (P, N, N) and S'd / sqrt(N-1) (P, N, 1), from which a scheme's kernel starts."""
        return add_to_diagonal(self.SS.copy(), 1), self.Sd[..., None] / math.sqrt(self.Sd.shape[1] - 1)


@lru_cache(maxsize=8)
def _slots(n: int) -> np.ndarray:
    """(n, n): where z[i] z[j] lies among the products z[i] z[(i + k) % n], for k up to n / 2."""
    i, j = np.indices((n, n))
    low, high = np.minimum(i, j), np.maximum(i, j)
    return np.where(high - low <= n // 2, (high - low) * n + low, (low + n - high) * n + high)


def _weighted_products(taper: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The sum over the last axis of taper (P, m) times `first` times `second`, flat for each place."""
    pairs = math.prod(np.broadcast_shapes(first.shape[:-1], second.shape[:-1]))
    step = max(_PAIRS // pairs, 64)

    def some(start: int) -> np.ndarray:
        part = slice(start, start + step)
        products = np.multiply(first[..., part], second[..., part], order="C")
        return taper[:, part] @ products.reshape(pairs, -1).T

    total = some(0)
    for start in range(step, taper.shape[1], step):
        total += some(start)
    return total


def grams(taper: np.ndarray, S: np.ndarray, d: np.ndarray, E: np.ndarray | None = None) -> Grams:
    """For places with the `taper` (P, m) at the same m > 0 observations, in the taper's precision."""
    (m, N), n = S.shape, S.shape[1] + 1
    # S and d side by side, and their start once more, so that each pair of columns is multiplied only once.
    Z = np.empty((n + n // 2, m), taper.dtype)
    Z[:N], Z[N] = S.T, d
    Z[n:] = Z[: n // 2]
    shifted = as_strided(Z, (n // 2 + 1, n, m), (Z.strides[0], *Z.strides), writeable=False)
    sums, slots = _weighted_products(taper, shifted, Z[:n]), _slots(n)
    SE = None if E is None else _weighted_products(taper, Z[:N, None], E.T.astype(taper.dtype, order="C"))
    return Grams(
        sums.take(slots[:N, :N], axis=1, mode="wrap"),
        sums[:, slots[N, :N]],
        sums[:, slots[N, N]],
        None if SE is None else SE.reshape(-1, N, N),
    )


def add_to_diagonal(A: np.ndarray, value: float) -> np.ndarray:
    """In place."""
    np.einsum("...ii->...i", A)[...] += value
    return A


@lru_cache(maxsize=256)
def _schedule(largest: float, tolerance: float) -> tuple[list[tuple[float, float]], list[float]]:
    """The (a, b) of each step of `inverse_root`, and the quartic in Z Y - I that ends it, constant first.

    The singular values x of Z A^(1/2) lie between `low` and `high`. Each step takes the map x (a - b x^2)
    that brings them closest to 1. The quartic costs one product more than a step, and does the work of two.
    """
    low, high, steps = 1.0, math.sqrt(largest), []
    while True:
        ratio = low**2 + low * high + high**2
        low, high = low * high * (low + high), 2 * (ratio / 3) ** 1.5
        b = 2 / (low + high)
        low, high = b * low, b * high
        steps.append((b * ratio, b))
        # Twice the first coefficient that is left out of the Chebyshev series, and a little more.
        if (high - 1) ** 5 * 0.6 <= tolerance:
            break
    if high - 1 < 1e-3:
        return steps, [1, -1 / 2, 3 / 8, -5 / 16, 35 / 128]
    nodes = (high**2 + low**2) / 2 - 1 + (high**2 - low**2) / 2 * np.cos((np.arange(5) + 0.5) * np.pi / 5)
    return steps, np.linalg.solve(np.vander(nodes, increasing=True), (1 + nodes) ** -0.5).tolist()


def inverse_root(A: np.ndarray, largest: float) -> np.ndarray:
    """A^(-1/2), for symmetric A (P, N, N) with eigenvalues from 1 to `largest`.

    This is the coupled Newton-Schulz iteration, in which Z tends to the result and Y is A Z.
    """
    # Rounded up, so that few schedules are made. A itself is only known to its rounding times `largest`.
    largest = 1.05 ** math.ceil(math.log(largest, 1.05))
    steps, c = _schedule(largest, float(np.finfo(A.dtype).eps) * (1 + min(largest, 128) / 8))
    Y, Z, M = A, None, A.copy()
    for a, b in steps:
        M *= -b
        T = add_to_diagonal(M, a)
        Y, Z = Y @ T, T if Z is None else T @ Z
        M = Z @ Y
    E = add_to_diagonal(M, -1)
    square = E @ E
    inner = add_to_diagonal(square * c[4] + E * c[3], c[2])
    E *= c[1]
    E += inner @ square
    return add_to_diagonal(E, c[0]) @ Z


def _triangular_inverse(L: np.ndarray) -> np.ndarray:
    """Of lower triangles (P, N, N), by halves."""
    P, N, half = *L.shape[:2], L.shape[1] // 2
    if N == 1:
        return 1 / L
    first, second = L[:, :half, :half], L[:, half:, half:]
    if N % 2:
        first, second = _triangular_inverse(first), _triangular_inverse(second)
    else:
        both = _triangular_inverse(np.concatenate([first, second]))
        first, second = both[:P], both[P:]
    result = np.zeros(L.shape, L.dtype)
    result[:, :half, :half], result[:, half:, half:] = first, second
    result[:, half:, :half] = -(second @ L[:, half:, :half] @ first)
    return result


def inverse(A: np.ndarray) -> np.ndarray:
    """Of positive definite A (P, N, N). NumPy has only a general routine, which is slower."""
    root = _triangular_inverse(np.linalg.cholesky(A))
    return root.mT @ root
