"""Statistics of observations minus estimates, and of the ensemble. Members lie on the last axis."""

from functools import lru_cache

import numpy as np


def mean(values: np.ndarray) -> float:
    """NaN for no values."""
    return float(values.sum()) / values.size if values.size else np.nan


def rms(values: np.ndarray) -> float:
    """The root mean square; NaN for no values."""
    return float(np.sqrt(mean(values**2)))


def misfit(y: np.ndarray, estimate: np.ndarray, spread: np.ndarray) -> dict[str, float]:
    return {"bias": mean(y - estimate), "rmse": rms(y - estimate), "spread": rms(spread)}


def innovation_ratio(innovation: np.ndarray, error: np.ndarray, spread: np.ndarray) -> float:
    """Squared innovations over R + HPH', which a consistent filter keeps near 1 (Evensen 2003, app. A)."""
    return mean(innovation**2 / (error**2 + spread**2))


def desroziers(y: np.ndarray, forecast: np.ndarray, analysis: np.ndarray) -> tuple[float, float]:
    """The observation and forecast error variances that the residuals imply (Desroziers et al. 2005)."""
    return mean((y - analysis) * (y - forecast)), mean((analysis - forecast) * (y - forecast))


def crps(y: np.ndarray, HA: np.ndarray) -> np.ndarray:
    """The continuous ranked probability score (m,) of the members' own distribution.

    That is E|x - y| - E|x - x'| / 2, of which the second term is a weighted sum of the sorted members.
    """
    N, errors = HA.shape[-1], HA - y[:, None]
    errors.sort(axis=-1)
    between = errors @ (np.arange(1 - N, N, 2) / N**2)
    return np.abs(errors, out=errors).sum(axis=-1) / N - between


def rank_bins(
    y: np.ndarray, HA: np.ndarray, error: np.ndarray, bins: int, generator: np.random.Generator
) -> np.ndarray:
    """Each observation's rank among the members, as one of `bins` that are equally likely if all is well.

    Each member gets an observation error of its own, as the observation has one. A rank that straddles two
    bins goes to one of them at random. With N + 1 bins, the bin is the rank.
    """
    below = generator.standard_normal(HA.shape, np.float32) * error[:, None] + HA < y[:, None]
    return ((below.sum(axis=-1) + generator.random(len(y))) * (bins / (HA.shape[-1] + 1))).astype(int)


def _gram(X: np.ndarray) -> np.ndarray:
    """In the smaller of the two spaces."""
    return X @ X.T if X.shape[0] < X.shape[1] else X.T @ X


def ratio_freedom(anomalies: np.ndarray, error: np.ndarray, spread: np.ndarray, m: int) -> float:
    """The degrees of freedom of the chi-square that has the variance of `innovation_ratio`.

    They are m^2 over the sum of the innovations' squared correlations: m if those are independent, and 1 if
    they all move together. What N members find by chance is taken off. The arrays may be of a sample.
    """
    taken, N = anomalies.shape
    if taken < 2 or N < 3:
        return float(m)
    Z = anomalies / np.sqrt((N - 1) * (error**2 + spread**2))[:, None]
    own, gram = np.einsum("ij,ij->i", Z, Z), _gram(Z)
    found, chance = np.vdot(gram, gram) - own @ own, (own.sum() ** 2 - own @ own) / (N - 1)
    pairs = m * (m - 1) / (taken * (taken - 1))
    return float(m**2 / (m + pairs * max(found - chance, 0) * (N - 1) / (N - 2)))


def singular_values(anomalies: np.ndarray) -> np.ndarray:
    """Of anomalies (n, N), largest first, scaled so that their squares are shares of the variance."""
    variances = np.maximum(np.linalg.eigvalsh(_gram(anomalies))[::-1][: anomalies.shape[1] - 1], 0)
    return np.sqrt(variances / (variances.sum() or 1))


_GOLDEN = (5**0.5 - 1) / 2


@lru_cache(maxsize=64)
def scattered_indices(size: int, most: int) -> np.ndarray:
    """Sorted indices. Even steps could all fall in one column of a grid."""
    if size <= most:
        return np.arange(size)
    return np.unique((np.arange(most) * _GOLDEN % 1 * size).astype(int))
