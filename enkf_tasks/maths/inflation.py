"""Inflation factors, and how they are applied."""

import numpy as np

from enkf_tasks.maths.update import anomalies, spread

B_ROWS = 100
SUMS = ("p", "h", "h2", "d2")

# The constants of `auto`; docs/methods.md says what each does.
_LARGEST_EXPECTED_FACTOR = 1.08
_FEEDBACK_RANGE = (0.8, 2.0)
_FEEDBACK_VARIANCE = 0.04**2
_RELAXATION_PER_CYCLE = 0.001


def inflate(A: np.ndarray, factor: np.ndarray | float) -> np.ndarray:
    """Anomalies times a factor. A factor of 1 changes no bit."""
    return A + (factor - 1) * anomalies(A)


def inflate_observed(
    analysis: np.ndarray, forecast: np.ndarray, factor: np.ndarray | float, chance: np.ndarray | float
) -> np.ndarray:
    """`inflate`, except that a value which the observations say nothing about gets back only what it lost.

    Such a value's log variance fell by no more than `chance`, which spurious correlations could explain.
    One that lost twice as much gets the whole factor, as all do where `chance` is 0.
    """
    before, after = spread(forecast)[..., None], spread(analysis)[..., None]
    restoring = np.maximum(np.divide(before, after, out=np.ones_like(after), where=after > 0), 1)
    lost = 2 * np.log(restoring)
    observed = np.divide(lost, chance, out=np.full_like(lost, 2), where=lost < 2 * chance) - 1
    limited = np.minimum(factor, restoring)
    return inflate(analysis, limited + np.maximum(observed, 0) * (factor - limited))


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


def expected_factor(X5: np.ndarray) -> np.ndarray:
    """What `random_ensemble_factor` estimates, without drawing B."""
    T = X5 - X5.mean(axis=-1, keepdims=True)
    T -= T.mean(axis=-2, keepdims=True)
    return np.sqrt((X5.shape[-1] - 1) / np.einsum("...ij,...ij->...", T, T))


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


def feedback(lam: np.ndarray, p: np.ndarray, h: np.ndarray, d2: np.ndarray) -> np.ndarray:
    """Move the variance factor `lam` towards what the innovations ask for.

    p > 0 counts the observations, h > 0 is the sum of S^2 and d2 the sum of d^2, all taper-weighted.
    """
    # g (r - 1) with r = (d2 - p) / h, g = v / (v + u) and u = 2 ((h + p) / h)^2 / p, cleared of
    # fractions so that it stays finite as h nears 0.
    v = _FEEDBACK_VARIANCE
    lam = lam + v * h * (d2 - p - h) / (v * h**2 + 2 * (h + p) ** 2 / p)
    return np.clip(lam + _RELAXATION_PER_CYCLE * (1 - lam), *_FEEDBACK_RANGE)


def auto_factor(expected: np.ndarray, lam: np.ndarray) -> np.ndarray:
    """B's expected factor, capped so that it cannot run away, and corrected by the feedback."""
    return np.maximum(np.minimum(expected, _LARGEST_EXPECTED_FACTOR) * np.sqrt(lam), 1.0)
