"""Means over cycles, and how far they can be trusted."""

from dataclasses import dataclass

import numpy as np

_BLOCKS, _FEWEST_BLOCKS, _MOST_MEMORY = 10, 4, 0.95
# In standard errors: many statistics are tested in each run, and none should cry wolf.
SURE = 4.0


def pooled(values: np.ndarray, weights: np.ndarray | float = 1.0, power: int = 1) -> float:
    """The weighted mean, or with power 2 the RMS, of the values that are known. NaN if none is."""
    weights = np.broadcast_to(weights, values.shape)
    known = np.isfinite(values) & (weights > 0)
    if not known.any():
        return np.nan
    return float(np.average(values[known] ** power, weights=weights[known])) ** (1 / power)


def number(value: float) -> float | None:
    """For JSON, which has no NaN."""
    return float(value) if np.isfinite(value) else None


def margin(values: np.ndarray, weights: np.ndarray) -> float:
    """How far their weighted mean may be off, by how it differs between stretches of the run.

    Cycles depend on each other, and stretches hardly do. In case they are too short for that, the variance is
    at least that of red noise with the values' correlation from cycle to cycle. NaN for too few cycles.
    """
    known = np.isfinite(values) & (weights > 0)
    values, weights = values[known], weights[known]
    if (blocks := min(len(values), _BLOCKS)) < _FEWEST_BLOCKS:
        return np.nan
    departures = weights * (values - pooled(values, weights)) / weights.sum()
    sums = np.add.reduceat(departures, np.arange(blocks) * len(values) // blocks)
    variance, n = sums @ sums * blocks / (blocks - 1), len(values)
    if white := departures @ departures:
        # A short series shows less correlation than it has, by about (1 + 3 r) / n, and may by chance too.
        seen = departures[1:] @ departures[:-1] / white
        memory = min(
            seen + (1 + 3 * seen) / n + np.sqrt(max(seen, 0) * (1 - seen**2) / n) * 1.5, _MOST_MEMORY
        )
        variance = max(variance, white * (1 + memory) / (1 - memory))
    # The first factor follows Student's t at a chance of about 1 in 300.
    return float((2.7 + 12 / (blocks - 1)) * np.sqrt(variance))


@dataclass(frozen=True)
class Estimate:
    """A value all but surely between `low` and `high`. What is unknown is NaN, and passes no test."""

    value: float = np.nan
    low: float = np.nan
    high: float = np.nan

    @classmethod
    def around(cls, value: float, margin: float) -> "Estimate":
        return cls(*map(float, (value, value - margin, value + margin)))

    @classmethod
    def of_variance(cls, value: float, margin: float) -> "Estimate":
        """For one whose error is in proportion to its size."""
        factor = np.exp(min(margin / value, 50)) if value > 0 else 1.0
        return cls(*map(float, (value, value / factor, value * factor)))


def ratio_of(above: np.ndarray, below: np.ndarray) -> Estimate:
    """Of two RMS series, the mean square of one over that of the other."""
    with np.errstate(divide="ignore", invalid="ignore"):
        each = above**2 / below**2
    return Estimate.of_variance(pooled(each, below**2), margin(each, below**2))


def chi_square_band(freedom: np.ndarray, deviations: float = 1.96) -> tuple[np.ndarray, np.ndarray]:
    """The range of a chi-square over its degrees of freedom, by the cube root of Wilson and Hilferty."""
    with np.errstate(divide="ignore", invalid="ignore"):
        step = 2 / (9 * freedom)
        low, high = (np.maximum(1 - step + z * np.sqrt(step), 0) ** 3 for z in (-deviations, deviations))
    return low, high
