"""Inflation factors, and how they are applied."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from enkf_tasks.maths.update import anomalies, spread

B_ROWS = 100
SUMS = ("p", "h", "h2", "d2")

# The constants of `auto`; docs/inflation.md has its equations. Larger factors than these throw a lost
# ensemble so far off a chaotic model's attractor that it never finds the truth again.
LARGEST, _LARGEST_STEADY = 1.4, 1.35
_FIRST_DOUBT, _PASSING_DOUBT = 0.08**2, 0.1
_DRIFT, _RELATIVE_DRIFT = 0.001, 0.02
_LEAST_FORGOTTEN = 0.1
_TRAIL_KEPT = 0.86
_CHANCE_DEVIATIONS, _LEAST_CHANCE = 4, 1e-4


def inflate(A: np.ndarray, factor: np.ndarray | float) -> np.ndarray:
    """Anomalies times a factor. A factor of 1 changes no bit."""
    return A + (factor - 1) * anomalies(A)


def observed_factor(
    before: np.ndarray, after: np.ndarray, factor: np.ndarray | float, chance: np.ndarray | float
) -> np.ndarray:
    """The factor for each value, from its spread `before` and `after` the analysis, in their precision.

    A value that the observations say nothing about gets back only what it lost. Its log variance fell by no
    more than `chance`, which spurious correlations could explain. One that lost twice as much gets the whole
    `factor`, as all do where `chance` is 0.

    Perturbed observations can also add spread by chance. That is taken off again, by the same factor at most:
    to make up every loss and keep every gain would widen an unobserved value without limit.
    """
    factor, chance = np.asarray(factor, before.dtype), np.asarray(chance, before.dtype)
    restoring = np.divide(before, after, out=np.ones_like(before), where=after > 0)
    lost = 2 * np.log(np.maximum(restoring, 1))
    observed = np.divide(lost, chance, out=np.full_like(lost, 2), where=lost < 2 * chance) - 1
    limited = np.clip(restoring, 1 / factor, factor)
    return limited + np.maximum(observed, 0) * (factor - limited)


def inflate_observed(
    analysis: np.ndarray, forecast: np.ndarray, factor: np.ndarray | float, chance: np.ndarray | float
) -> np.ndarray:
    """`inflate` by the `observed_factor`."""
    before, after = spread(forecast)[..., None], spread(analysis)[..., None]
    return inflate(analysis, observed_factor(before, after, factor, chance))


def relax(analysis: np.ndarray, forecast: np.ndarray, fraction: float) -> np.ndarray:
    """Give back a fraction of the spread that the analysis removed (Whitaker and Hamill 2012)."""
    before, after = spread(forecast), spread(analysis)
    lost = np.divide(before - after, after, out=np.zeros_like(after), where=after > 0)
    return inflate(analysis, 1 + fraction * lost[..., None])


def keep_spread(
    analysis: np.ndarray, forecast: np.ndarray, least: float, lower: float, upper: float
) -> np.ndarray:
    """The analysis, widened wherever its spread has fallen below both `least` and the forecast's.

    The spread is that left between the bounds: members that were all clipped to one bound would be equal,
    and so beyond the reach of every later analysis. They are moved inside together instead.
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
    """B (100, N): independent of everything, each row with mean exactly 0 and variance exactly 1."""
    B = anomalies(generator.standard_normal((B_ROWS, N)))
    return B / spread(B)[:, None]


def random_ensemble_factor(B: np.ndarray, X5: np.ndarray) -> np.ndarray:
    """One over the mean standard deviation of the rows of B @ X5 (Evensen 2009, "Inflation")."""
    return 1 / spread(B @ X5).mean(axis=-1)


def innovation_sums(S: np.ndarray, d: np.ndarray, taper: np.ndarray) -> dict[str, np.ndarray]:
    """The SUMS at each place, from its tapered S (..., m, N) and d (..., m), and the taper (..., m).

    p counts the observations and d2 is the sum of d^2. h and h2 are the sums of the eigenvalues of S'S and
    of their squares.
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
class Memory:
    """What `auto` carries from one analysis to the next, at each place."""

    steady: np.ndarray
    """The logarithm of the factor on the variance that is needed each cycle, beyond the spurious loss."""
    doubt: np.ndarray
    """The variance of that estimate."""
    trail: np.ndarray
    """(..., N): the recent increments of the mean, as weights on the present anomalies over sqrt(N-1)."""

    @classmethod
    def blank(cls, places: tuple[int, ...], N: int) -> "Memory":
        return cls(np.zeros(places), np.full(places, _FIRST_DOUBT), np.zeros((*places, N)))


def _spurious_loss(sums: Mapping[str, np.ndarray], N: int) -> np.ndarray:
    """The log variance that an analysis takes, on average, from a value unrelated to the observations.

    B measures the same. Here it comes from the degrees of freedom for signal, which no scheme's noise blurs.
    """
    signal = sums["h"] * (sums["h"] / (sums["h"] + sums["h2"]))
    return np.log1p(np.minimum(signal / (N - 1), 0.5))


def _squares(matrices: np.ndarray) -> np.ndarray:
    flat = matrices.reshape(*matrices.shape[:-2], 1, -1)
    return (flat @ flat.swapaxes(-1, -2))[..., 0, 0].astype(float)


def _row_means(X5: np.ndarray) -> np.ndarray:
    # Many times faster than `mean` on short rows.
    return X5 @ np.full(X5.shape[-1], 1 / X5.shape[-1], X5.dtype)


def chance_loss(X5: np.ndarray, alive: np.ndarray | None = None) -> np.ndarray:
    """The largest share of its variance that X5 (..., N, N) is likely to take from an unrelated value.

    Anomalies a of unit length lose a'Ma, with M = I - TT'. This is four standard deviations above its mean
    over all directions of a. As it needs only X5, it holds for any scheme, taper or correlation of errors.
    The rows of members that are not `alive` (N,) are left out.
    """
    T = X5 - _row_means(X5)[..., None]
    if alive is not None and not alive.all():
        T = T[..., alive, :] * float(np.sqrt((alive.sum() - 1) / (len(alive) - 1)))
    n = T.shape[-2]
    mean = 1 - _squares(T) / (n - 1)
    # The members are alike, so some rows of M stand for all, and a large ensemble does not cost N^3.
    rows = min(n, B_ROWS)
    M = T[..., :rows, :] @ np.ascontiguousarray(T.swapaxes(-1, -2))
    M -= (np.eye(rows, n) - 1 / n).astype(M.dtype)
    scatter = np.maximum(_squares(M) * n / rows - (n - 1) * mean**2, 0)
    # Rounding must not pass for an observation.
    return np.maximum(mean + _CHANCE_DEVIATIONS * np.sqrt(2 * scatter / (n**2 - 1)), 0) + _LEAST_CHANCE


def _step(doubt: np.ndarray | float, score: np.ndarray, information: np.ndarray) -> np.ndarray:
    """How far a likelihood of this slope and curvature moves an estimate whose variance is `doubt`."""
    return doubt * score / (1 + doubt * information)


def auto(
    X5: np.ndarray, sums: Mapping[str, np.ndarray], memory: Memory, alive: np.ndarray | None = None
) -> tuple[np.ndarray, Memory]:
    """The factor for the analysis that X5 (..., N, N) has just made, and the memory for the next one.

    A filter that trusts its forecast too much corrects too little, and so must correct the same way again.
    The right filter's increments are independent. So the factor follows the product of this increment and
    the trail of earlier ones, which is the slope of the innovations' log-likelihood, through the forecast's
    mean, with respect to the logarithm of the variance. It holds even if the stated errors are all too small.

    Every place must have h2 > 0 in its `innovation_sums`. `alive` (N,) is false for a lost member.
    """
    p, h, h2, d2 = (sums[name] for name in SUMS)
    N = X5.shape[-1]
    w = np.sqrt(N - 1) * (_row_means(X5) - (1 / N if alive is None else alive / alive.sum()))
    gain, spurious = h2 / (h + h2), _spurious_loss(sums, N)
    repeated = np.einsum("...i,...i->...", w, memory.trail)
    information = gain * np.einsum("...i,...i->...", memory.trail, memory.trail) / 2

    # Each analysis forgets about `gain` of the past, so a steady factor builds up over 1 / gain cycles.
    cycles = 1 / (gain + _LEAST_FORGOTTEN)
    steady = memory.steady + _step(memory.doubt, cycles * repeated, cycles**2 * information)
    steady = np.clip(steady, -spurious, 2 * np.log(_LARGEST_STEADY))
    doubt = memory.doubt / (1 + memory.doubt * cycles**2 * information)
    doubt = np.minimum(doubt + (_DRIFT + _RELATIVE_DRIFT * np.maximum(steady, 0)) ** 2, _FIRST_DOUBT)

    # This cycle's own shortfall also shows in the size of the innovations, whose expected d2 is p + h.
    weight = h / (2 * (p + 2 * h + h2))
    passing = _step(_PASSING_DOUBT, repeated + weight * (d2 - p - h), information + weight * h)
    factor = np.sqrt(np.clip(np.exp(spurious + steady) * (1 + passing), 1, LARGEST**2))

    trail = ((memory.trail + w).astype(X5.dtype)[..., None, :] @ X5)[..., 0, :]
    trail = anomalies(trail) * (_TRAIL_KEPT / factor[..., None])
    return factor, Memory(steady, doubt, trail)
