"""Multiplicative inflation: a fixed factor, RTPS, Evensen's random ensemble, and the adaptive method `auto`.

A factor multiplies the anomalies, and so the standard deviation. docs/inflation.md has the equations of
`auto`, and the letters in brackets below are its symbols.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from enkf_tasks.maths.update import anomalies, spread

B_ROWS = 100
SUMS = ("p", "h", "h2", "d2")

# These are the constants of `auto`. Larger factors than the first two would throw a diverged ensemble so far
# off a chaotic model's attractor that it never finds the truth again.
LARGEST, _LARGEST_STEADY = 1.4, 1.35
_INITIAL_VARIANCE, _PASSING_VARIANCE = 0.08**2, 0.1
_DRIFT, _RELATIVE_DRIFT = 0.001, 0.02
_LEAST_FORGOTTEN = 0.1
_INCREMENTS_KEPT = 0.86
_THRESHOLD_DEVIATIONS, _LEAST_THRESHOLD = 4, 1e-4


def inflate(A: np.ndarray, factor: np.ndarray | float) -> np.ndarray:
    """Return A with its anomalies multiplied by `factor`. A factor of 1 leaves A exactly as it was."""
    return A + (factor - 1) * anomalies(A)


def observed_factor(
    before: np.ndarray, after: np.ndarray, factor: np.ndarray | float, sampling_threshold: np.ndarray | float
) -> np.ndarray:
    """Return the factor that `auto` gives each value, from its spread `before` and `after` the analysis.

    If a value's log variance fell by no more than the `sampling_threshold`, spurious correlations could
    explain the loss. The value then counts as unobserved, and gets back only the spread that it lost. A value
    that lost twice the threshold gets the whole `factor`, as all do where the threshold is 0. Between the
    two, its factor rises linearly. The result has the precision of `before`.

    Perturbed observations can also add spread by chance. That is taken off again, by the same factor at most,
    because making up every loss and keeping every gain would widen an unobserved value without limit.
    """
    factor, sampling_threshold = (
        np.asarray(factor, before.dtype),
        np.asarray(sampling_threshold, before.dtype),
    )
    restoring = np.divide(before, after, out=np.ones_like(before), where=after > 0)
    lost = 2 * np.log(np.maximum(restoring, 1))
    observed = (
        np.divide(lost, sampling_threshold, out=np.full_like(lost, 2), where=lost < 2 * sampling_threshold)
        - 1
    )
    limited = np.clip(restoring, 1 / factor, factor)
    return limited + np.maximum(observed, 0) * (factor - limited)


def inflate_observed(
    analysis: np.ndarray,
    forecast: np.ndarray,
    factor: np.ndarray | float,
    sampling_threshold: np.ndarray | float,
) -> np.ndarray:
    """Return the analysis (..., N), with each value inflated by its `observed_factor`."""
    before, after = spread(forecast)[..., None], spread(analysis)[..., None]
    return inflate(analysis, observed_factor(before, after, factor, sampling_threshold))


def relax(analysis: np.ndarray, forecast: np.ndarray, fraction: float) -> np.ndarray:
    """Return the analysis after relaxation to prior spread (RTPS; Whitaker and Hamill 2012).

    Each value gets back the given `fraction` of the spread that the analysis removed.
    """
    before, after = spread(forecast), spread(analysis)
    lost = np.divide(before - after, after, out=np.zeros_like(after), where=after > 0)
    return inflate(analysis, 1 + fraction * lost[..., None])


def keep_spread(
    analysis: np.ndarray, forecast: np.ndarray, least: float, lower: float, upper: float
) -> np.ndarray:
    """Return the analysis, widened wherever its spread has fallen below both `least` and the forecast's.

    This guards a parameter against collapse. The spread is measured after clipping to the bounds, because
    members that were all clipped to one bound would be equal, and no later analysis could change them. Such
    members are moved inside the bounds together instead.
    """
    wanted = np.minimum(least, spread(forecast))[..., None]
    inside = np.clip(analysis, lower, upper)
    narrow = (spread(inside)[..., None] < wanted) & (analysis != forecast).any(axis=-1, keepdims=True)
    if not narrow.any():
        return analysis
    shape = anomalies(np.where(spread(analysis)[..., None] > 0, analysis, forecast))
    size = spread(shape)[..., None]
    shape *= np.divide(wanted, size, out=np.zeros_like(size), where=size > 0)
    lowest, highest = lower - shape.min(axis=-1, keepdims=True), upper - shape.max(axis=-1, keepdims=True)
    mean = np.clip(inside.mean(axis=-1, keepdims=True), lowest, highest)
    return np.where(
        narrow, np.where(lowest < highest, mean, inside.mean(axis=-1, keepdims=True)) + shape, analysis
    )


def random_ensemble(generator: np.random.Generator, N: int) -> np.ndarray:
    """Return B (100, N), whose independent random rows each have a mean of exactly 0 and a variance of 1."""
    B = anomalies(generator.standard_normal((B_ROWS, N)))
    return B / spread(B)[:, None]


def random_ensemble_factor(B: np.ndarray, X5: np.ndarray) -> np.ndarray:
    """Return one over the mean standard deviation of the rows of B @ X5 (Evensen 2009, "Inflation")."""
    return 1 / spread(B @ X5).mean(axis=-1)


def innovation_sums(S: np.ndarray, d: np.ndarray, taper: np.ndarray) -> dict[str, np.ndarray]:
    """Return the sums that `auto` needs at each place, from the taper (..., m) and the tapered S and d.

    p is the sum of the taper, which counts the observations, and d2 is d'd. h is the sum of the eigenvalues
    of S'S, and h2 is the sum of their squares.
    """
    St = S.swapaxes(-1, -2)
    gram = S @ St if S.shape[-2] < S.shape[-1] else St @ S
    return {
        "p": taper.sum(axis=-1),
        "h": np.einsum("...ii->...", gram),
        "h2": np.einsum("...ij,...ij->...", gram, gram),
        "d2": np.einsum("...i,...i->...", d, d),
    }


@dataclass(frozen=True)
class InflationMemory:
    """What `auto` carries from one analysis to the next, at each place."""

    steady_log_factor: np.ndarray
    """The log of the factor on the variance that every cycle needs, beyond the spurious loss [s]."""
    factor_variance: np.ndarray
    """The variance of that estimate [v]."""
    lagged_increments: np.ndarray
    """The recent increments of the mean [t], as weights (..., N) on the present anomalies / sqrt(N-1)."""

    @classmethod
    def initial(cls, places: tuple[int, ...], N: int) -> "InflationMemory":
        return cls(np.zeros(places), np.full(places, _INITIAL_VARIANCE), np.zeros((*places, N)))


def _spurious_loss(sums: Mapping[str, np.ndarray], N: int) -> np.ndarray:
    """Return the log variance [l] that an analysis takes, on average, from an unrelated value.

    The random ensemble B measures the same loss. Here it comes from the degrees of freedom for signal, which
    are free of the noise of perturbed observations.
    """
    signal = sums["h"] * (sums["h"] / (sums["h"] + sums["h2"]))
    return np.log1p(np.minimum(signal / (N - 1), 0.5))


def _sum_of_squares(matrices: np.ndarray) -> np.ndarray:
    flat = matrices.reshape(*matrices.shape[:-2], 1, -1)
    return (flat @ flat.swapaxes(-1, -2))[..., 0, 0].astype(float)


def _row_means(X5: np.ndarray) -> np.ndarray:
    # A product is many times faster than `mean` on short rows.
    return X5 @ np.full(X5.shape[-1], 1 / X5.shape[-1], X5.dtype)


def sampling_threshold(X5: np.ndarray, alive: np.ndarray | None = None) -> np.ndarray:
    """Return the largest share of its variance [b] that an unrelated value is likely to lose to X5.

    X5 is (..., N, N), and T is its part that acts on the anomalies. Anomalies a of unit length lose a'Ma,
    with M = I - TT'. The threshold lies four standard deviations above the mean of that loss over all
    directions of a. Since it needs only X5, it holds for any scheme, taper or correlation of errors. The rows
    of members that are not `alive` (N,) are left out.
    """
    T = X5 - _row_means(X5)[..., None]
    if alive is not None and not alive.all():
        T = T[..., alive, :] * float(np.sqrt((alive.sum() - 1) / (len(alive) - 1)))
    n = T.shape[-2]
    mean = 1 - _sum_of_squares(T) / (n - 1)
    # The members are alike, so some rows of M stand for all, and a large ensemble does not cost N^3.
    rows = min(n, B_ROWS)
    M = T[..., :rows, :] @ np.ascontiguousarray(T.swapaxes(-1, -2))
    M -= (np.eye(rows, n) - 1 / n).astype(M.dtype)
    scatter = np.maximum(_sum_of_squares(M) * n / rows - (n - 1) * mean**2, 0)
    # The threshold has a floor, so that rounding is not taken for the effect of an observation.
    return np.maximum(mean + _THRESHOLD_DEVIATIONS * np.sqrt(2 * scatter / (n**2 - 1)), 0) + _LEAST_THRESHOLD


def _kalman_step(variance: np.ndarray | float, slope: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Return how far a log-likelihood of this slope and curvature moves an estimate of this variance."""
    return variance * slope / (1 + variance * information)


def auto(
    X5: np.ndarray, sums: Mapping[str, np.ndarray], memory: InflationMemory, alive: np.ndarray | None = None
) -> tuple[np.ndarray, InflationMemory]:
    """Return the factor [f] for the analysis that X5 (..., N, N) has just made, and the updated memory.

    The increments of a well-tuned filter are independent. A filter that trusts its forecast too much corrects
    too little, and so must correct in the same direction again. So the factor follows the product of this
    increment and the lagged ones. That product is the slope of the innovations' log-likelihood with respect
    to the logarithm of the variance, as far as that acts through the forecast's mean. This holds even if the
    stated observation errors are all too small.

    Every place must have h2 > 0 in its `innovation_sums`. `alive` (N,) is false for a lost member.
    """
    p, h, h2, d2 = (sums[name] for name in SUMS)
    N = X5.shape[-1]
    w = np.sqrt(N - 1) * (_row_means(X5) - (1 / N if alive is None else alive / alive.sum()))
    gain, spurious = h2 / (h + h2), _spurious_loss(sums, N)
    slope = np.einsum("...i,...i->...", w, memory.lagged_increments)
    information = gain * np.einsum("...i,...i->...", memory.lagged_increments, memory.lagged_increments) / 2

    # Each analysis forgets about `gain` of the past, so a steady factor builds up over 1 / gain cycles.
    cycles = 1 / (gain + _LEAST_FORGOTTEN)
    steady = memory.steady_log_factor + _kalman_step(
        memory.factor_variance, cycles * slope, cycles**2 * information
    )
    steady = np.clip(steady, -spurious, 2 * np.log(_LARGEST_STEADY))
    variance = memory.factor_variance / (1 + memory.factor_variance * cycles**2 * information)
    variance = np.minimum(
        variance + (_DRIFT + _RELATIVE_DRIFT * np.maximum(steady, 0)) ** 2, _INITIAL_VARIANCE
    )

    # A passing lack of spread [q] also shows in the size of the innovations, whose expected d2 is p + h.
    weight = h / (2 * (p + 2 * h + h2))
    passing = _kalman_step(_PASSING_VARIANCE, slope + weight * (d2 - p - h), information + weight * h)
    factor = np.sqrt(np.clip(np.exp(spurious + steady) * (1 + passing), 1, LARGEST**2))

    lagged = ((memory.lagged_increments + w).astype(X5.dtype)[..., None, :] @ X5)[..., 0, :]
    lagged = anomalies(lagged) * (_INCREMENTS_KEPT / factor[..., None])
    return factor, InflationMemory(steady, variance, lagged)
