"""Statistics of observations minus estimates, and of the ensemble. Members lie on the last axis."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

_GOLDEN = (5**0.5 - 1) / 2


def mean(values: np.ndarray) -> float:
    """Return the mean, or NaN if there are no values."""
    return float(values.sum()) / values.size if values.size else np.nan


def rms(values: np.ndarray) -> float:
    """Return the root mean square, or NaN if there are no values."""
    return float(np.sqrt(mean(values**2)))


def misfit(y: np.ndarray, estimate: np.ndarray, spread: np.ndarray) -> dict[str, float]:
    """Return the bias and the RMSE of the observations y minus an estimate, and the RMS of its spread."""
    return {"bias": mean(y - estimate), "rmse": rms(y - estimate), "spread": rms(spread)}


def innovation_ratio(innovation: np.ndarray, error: np.ndarray, spread: np.ndarray) -> float:
    """Return the mean of the squared innovations, each divided by its expected variance in R + HPH'.

    A consistent filter keeps this ratio near 1 (Evensen 2003, appendix A).
    """
    return mean(innovation**2 / (error**2 + spread**2))


def desroziers(y: np.ndarray, forecast: np.ndarray, analysis: np.ndarray) -> tuple[float, float]:
    """Return the observation and forecast error variances of Desroziers et al. (2005), from the residuals."""
    return mean((y - analysis) * (y - forecast)), mean((analysis - forecast) * (y - forecast))


def crps(y: np.ndarray, HA: np.ndarray) -> np.ndarray:
    """Return the continuous ranked probability score (m,) of the members' own distribution.

    That is E|x - y| - E|x - x'| / 2, of which the second term is a weighted sum of the sorted members.
    """
    N, errors = HA.shape[-1], HA - y[:, None]
    errors.sort(axis=-1)
    between = errors @ (np.arange(1 - N, N, 2) / N**2)
    return np.abs(errors, out=errors).sum(axis=-1) / N - between


def rank_bins(
    y: np.ndarray, HA: np.ndarray, error: np.ndarray, bins: int, generator: np.random.Generator
) -> np.ndarray:
    """Return each observation's bin (m,) in a rank histogram. For a reliable ensemble all are equally likely.

    Each member gets an observation error of its own, since the observation has one. A rank that straddles two
    bins goes to one of them at random. With N + 1 bins, the bin is the observation's rank among the members.
    """
    below = generator.standard_normal(HA.shape, np.float32) * error[:, None] + HA < y[:, None]
    return ((below.sum(axis=-1) + generator.random(len(y))) * (bins / (HA.shape[-1] + 1))).astype(int)


def _gram(X: np.ndarray) -> np.ndarray:
    """Return X X' or X'X, whichever is smaller."""
    return X @ X.T if X.shape[0] < X.shape[1] else X.T @ X


def ratio_freedom(anomalies: np.ndarray, error: np.ndarray, spread: np.ndarray, m: int) -> float:
    """Return the degrees of freedom of the chi-square that has the variance of `innovation_ratio`.

    They are m^2 divided by the sum of the innovations' squared correlations: m if the innovations are
    independent, and 1 if they all move together. The correlation that N members show through sampling error
    is taken off. The arrays may hold only a sample of the m observations.
    """
    taken, N = anomalies.shape
    if taken < 2 or N < 3:
        return float(m)
    Z = anomalies / np.sqrt((N - 1) * (error**2 + spread**2))[:, None]
    own, gram = np.einsum("ij,ij->i", Z, Z), _gram(Z)
    found, sampling_noise = np.vdot(gram, gram) - own @ own, (own.sum() ** 2 - own @ own) / (N - 1)
    pairs = m * (m - 1) / (taken * (taken - 1))
    return float(m**2 / (m + pairs * max(found - sampling_noise, 0) * (N - 1) / (N - 2)))


def singular_values(anomalies: np.ndarray) -> np.ndarray:
    """Return the singular values of anomalies (n, N), largest first, scaled so their squares sum to 1."""
    variances = np.maximum(np.linalg.eigvalsh(_gram(anomalies))[::-1][: anomalies.shape[1] - 1], 0)
    return np.sqrt(variances / (variances.sum() or 1))


@lru_cache(maxsize=64)
def scattered_indices(size: int, most: int) -> np.ndarray:
    """Return the sorted indices of an evenly scattered sample of at most `most` out of `size` items.

    They step by the golden ratio, because equal steps could all fall in one column of a grid.
    """
    if size <= most:
        return np.arange(size)
    return np.unique((np.arange(most) * _GOLDEN % 1 * size).astype(int))


def quantile(ordered: np.ndarray, probability: float) -> np.ndarray:
    """Return a quantile of members that are sorted along the last axis, linear between neighbours.

    This is NumPy's default rule, type 7 of Hyndman and Fan (1996).
    """
    below, share = divmod(probability * (ordered.shape[-1] - 1), 1)
    low, high = ordered[..., int(below)], ordered[..., min(int(below) + 1, ordered.shape[-1] - 1)]
    return low + share * (high - low)


def series_sums(y: np.ndarray, estimate: np.ndarray) -> np.ndarray:
    """Return the terms (m, 6) whose sums over a time series are all that `efficiencies` needs."""
    return np.stack([np.ones(len(y)), y, estimate, y**2, estimate**2, (y - estimate) ** 2], axis=-1)


def efficiencies(sums: np.ndarray, origin: np.ndarray | float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """Return the Nash-Sutcliffe (1970) and Kling-Gupta (Gupta et al. 2009, eq. 9) efficiencies of series.

    `sums` (..., 6) are those of `series_sums`, for values less an `origin`, which keeps their digits. An
    efficiency is NaN where it is not defined, as for observations that never vary.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        _, y, m, yy, mm, squared = np.moveaxis(sums / sums[..., :1], -1, 0)
        observed = np.where(yy - y**2 > 1e-12 * yy, yy - y**2, np.nan)
        estimated = np.where(mm - m**2 > 1e-12 * mm, mm - m**2, np.nan)
        r = ((yy + mm - squared) / 2 - y * m) / np.sqrt(observed * estimated)
        alpha, beta = np.sqrt(estimated / observed), (m + origin) / (y + origin)
        kge = 1 - np.sqrt((r - 1) ** 2 + (alpha - 1) ** 2 + (beta - 1) ** 2)
        return 1 - squared / observed, np.where(np.isfinite(kge), kge, np.nan)


def coverage(y: np.ndarray, HA: np.ndarray, error: np.ndarray, levels: Sequence[float]) -> list[float]:
    """Return the share of the observations y (m,) that lie within each central band, such as that of 0.9.

    The bands are those of the members HA (m, N) with the observations' errors added, and need not be normal.
    """
    from scipy.special import ndtr

    below = ndtr((y[:, None] - HA) / error[:, None]).mean(axis=1)
    return [mean(np.abs(below - 0.5) <= level / 2) for level in levels]
