"""Gram matrices and their inverses, from which the schemes' kernels solve many local analyses at once.

A local analysis such as the LETKF needs only S'S, S'd and S'E at each place, and each of these is a sum over
the observations, weighted by the taper. So places that share their observations get their sums from one
matrix product. The N by N problems that remain are solved by products too, which take a fifth of the time of
LAPACK's decompositions.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import as_strided

# At most this many products of two values are held in memory at once.
_PAIRS = 2**20


@dataclass(frozen=True)
class Grams:
    """The tapered sums at P places: S'S (P, N, N), S'd (P, N), d'd (P,), and S'E (P, N, N) if there is E."""

    SS: np.ndarray
    Sd: np.ndarray
    dd: np.ndarray
    SE: np.ndarray | None

    def system(self) -> tuple[np.ndarray, np.ndarray]:
        """Return I + S'S (P, N, N) and S'd / sqrt(N-1) (P, N, 1), from which a scheme's kernel starts."""
        return add_to_diagonal(self.SS.copy(), 1), self.Sd[..., None] / math.sqrt(self.Sd.shape[1] - 1)


@lru_cache(maxsize=8)
def _slots(n: int) -> np.ndarray:
    """Return the index (n, n) of z[i] z[j] among the products z[i] z[(i + k) % n], for k up to n / 2."""
    i, j = np.indices((n, n))
    low, high = np.minimum(i, j), np.maximum(i, j)
    return np.where(high - low <= n // 2, (high - low) * n + low, (low + n - high) * n + high)


def _weighted_products(taper: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the sums (P, pairs) over the observations of taper (P, m) * `first` * `second` (..., m)."""
    pairs = math.prod(np.broadcast_shapes(first.shape[:-1], second.shape[:-1]))
    step = max(_PAIRS // pairs, 64)

    def partial_sum(start: int) -> np.ndarray:
        part = slice(start, start + step)
        products = np.multiply(first[..., part], second[..., part], order="C")
        return taper[:, part] @ products.reshape(pairs, -1).T

    total = partial_sum(0)
    for start in range(step, taper.shape[1], step):
        total += partial_sum(start)
    return total


def grams(taper: np.ndarray, S: np.ndarray, d: np.ndarray, E: np.ndarray | None = None) -> Grams:
    """Return the sums for P places that have the `taper` (P, m) at the same m > 0 observations.

    They are computed in the precision of the taper.
    """
    (m, N), n = S.shape, S.shape[1] + 1
    # Z holds the columns of S and d, and then the first half of them again. Shifting Z against itself then
    # multiplies each pair of columns only once.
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
    """Add `value` to the diagonal of each matrix of A, in place, and return A."""
    np.einsum("...ii->...i", A)[...] += value
    return A


@lru_cache(maxsize=256)
def _schedule(largest: float, tolerance: float) -> tuple[list[tuple[float, float]], list[float]]:
    """Return the (a, b) of each step of `inverse_root`, and the coefficients of its closing quartic.

    The singular values x of Z A^(1/2) lie between `low` and `high`. Each step takes the map x (a - b x^2)
    that brings them closest to 1. The quartic is in Z Y - I, with its constant first. It costs one product
    more than a step, and does the work of two.
    """
    low, high, steps = 1.0, math.sqrt(largest), []
    while True:
        ratio = low**2 + low * high + high**2
        low, high = low * high * (low + high), 2 * (ratio / 3) ** 1.5
        b = 2 / (low + high)
        low, high = b * low, b * high
        steps.append((b * ratio, b))
        # The error is a little over twice the first coefficient that the Chebyshev series leaves out.
        if (high - 1) ** 5 * 0.6 <= tolerance:
            break
    if high - 1 < 1e-3:
        return steps, [1, -1 / 2, 3 / 8, -5 / 16, 35 / 128]
    nodes = (high**2 + low**2) / 2 - 1 + (high**2 - low**2) / 2 * np.cos((np.arange(5) + 0.5) * np.pi / 5)
    return steps, np.linalg.solve(np.vander(nodes, increasing=True), (1 + nodes) ** -0.5).tolist()


def inverse_root(A: np.ndarray, largest: float) -> np.ndarray:
    """Return A^(-1/2) for symmetric matrices A (P, N, N) whose eigenvalues lie between 1 and `largest`.

    This is the coupled Newton-Schulz iteration, in which Z tends to the result and Y is A Z.
    """
    # The bound is rounded up, so that few schedules are needed. The tolerance grows with it, because A itself
    # is only known to its rounding error times `largest`.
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
    """Return the inverses of lower triangular matrices (P, N, N), by inverting their halves recursively."""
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
    """Return the inverses of positive definite A (P, N, N). NumPy's general routine is slower."""
    root = _triangular_inverse(np.linalg.cholesky(A))
    return root.mT @ root
