"""Means over cycles: over a whole run with a margin of error, or over stretches of it for a chart."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from enkf_tasks.clock import Clock

_BLOCKS, _FEWEST_BLOCKS, _MOST_CORRELATION = 10, 4, 0.95
# A margin is this many standard errors. Each run tests many statistics, and none should raise a false alarm.
STANDARD_ERRORS = 4.0
_MOST_POINTS, _FEWEST_POINTS = 160, 25
# With fewer observations than this to a point, a chart shows more of their noise than of the filter.
_WANTED_COUNT = 20


def pooled(values: np.ndarray, weights: np.ndarray | float = 1.0, power: int = 1) -> float:
    """Return the weighted mean, or with power 2 the RMS, of the values that are known, or NaN if none is."""
    weights = np.broadcast_to(weights, values.shape)
    known = np.isfinite(values) & (weights > 0)
    if not known.any():
        return np.nan
    return float(np.average(values[known] ** power, weights=weights[known])) ** (1 / power)


def margin(values: np.ndarray, weights: np.ndarray) -> float:
    """Return how far the values' weighted mean may be off, or NaN if they are too few to tell.

    Cycles depend on each other, but long stretches of them hardly do, so the margin comes from how the mean
    differs between stretches. In case they are too short for that, the variance is at least that of red noise
    with the values' correlation from cycle to cycle.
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
            seen + (1 + 3 * seen) / n + np.sqrt(max(seen, 0) * (1 - seen**2) / n) * 1.5, _MOST_CORRELATION
        )
        variance = max(variance, white * (1 + memory) / (1 - memory))
    # The first factor follows Student's t at a chance of about 1 in 300.
    return float((2.7 + 12 / (blocks - 1)) * np.sqrt(variance))


@dataclass(frozen=True)
class Interval:
    """A value, and the bounds between which it almost surely lies. NaN is unknown, and passes no test."""

    value: float = np.nan
    low: float = np.nan
    high: float = np.nan

    @classmethod
    def around(cls, value: float, margin: float) -> "Interval":
        return cls(*map(float, (value, value - margin, value + margin)))

    @classmethod
    def of_variance(cls, value: float, margin: float) -> "Interval":
        """Return the interval of a positive value, whose error is in proportion to its size."""
        factor = np.exp(min(margin / value, 50)) if value > 0 else 1.0
        return cls(*map(float, (value, value / factor, value * factor)))


def ratio_of(above: np.ndarray, below: np.ndarray) -> Interval:
    """Return the mean square of one RMS series over that of another."""
    with np.errstate(divide="ignore", invalid="ignore"):
        each = above**2 / below**2
    return Interval.of_variance(pooled(each, below**2), margin(each, below**2))


def chi_square_band(freedom: np.ndarray, deviations: float = 1.96) -> tuple[np.ndarray, np.ndarray]:
    """Return the range of a chi-square over its degrees of freedom, by Wilson and Hilferty's cube root."""
    with np.errstate(divide="ignore", invalid="ignore"):
        step = 2 / (9 * freedom)
        low, high = (np.maximum(1 - step + z * np.sqrt(step), 0) ** 3 for z in (-deviations, deviations))
    return low, high


def evenly_spaced(count: int, most: int) -> np.ndarray:
    """Return at most so many evenly spaced indices below `count`, with the last among them."""
    return np.unique(np.linspace(count - 1, 0, min(count, most)).round().astype(int))


@dataclass(frozen=True)
class Timeline:
    """Cycles in a row, pooled into as many points as a chart can show.

    `ends` is the start and then the end of each cycle. Each point is a mean over about `width` cycles, and
    `skipped` cycles of the run come before the first.
    """

    clock: Clock
    ends: np.ndarray
    width: int = 1
    skipped: int = 0

    @classmethod
    def of(cls, clock: Clock, cycles: int) -> "Timeline":
        return cls(clock, replace(clock, cycles=cycles).ends(), -(-cycles // _MOST_POINTS))

    @property
    def cycles(self) -> int:
        return len(self.ends) - 1

    @property
    def rows(self) -> range:
        """The cycles, counted from 0 as in the tables of statistics."""
        return range(self.skipped, self.skipped + self.cycles)

    def last(self, cycles: int) -> "Timeline":
        """Return the timeline of the last cycles, with a point for each."""
        return Timeline(self.clock, self.ends[-cycles - 1 :], 1, self.skipped + max(self.cycles - cycles, 0))

    def for_counts(self, count: np.ndarray) -> "Timeline":
        """Return a timeline that pools enough cycles, given the number of observations in each."""
        wanted = int(_WANTED_COUNT * self.cycles / max(count.sum(), 1))
        return replace(self, width=max(self.width, min(wanted, self.cycles // _FEWEST_POINTS)))

    @cached_property
    def _starts(self) -> np.ndarray:
        """Where each point begins. The cycles that are left over are spread among the points."""
        points = self.cycles // self.width
        return np.arange(points) * self.cycles // points

    def sums(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self._starts)

    def means(self, values: np.ndarray, weights: np.ndarray | float = 1.0, power: int = 1) -> np.ndarray:
        """Return each point's weighted mean, or with power 2 its RMS, of the values that are known."""
        known = np.where(np.isfinite(values), weights, 0.0)
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            mean = self.sums(np.where(known > 0, values**power * known, 0)) / self.sums(known)
            return mean ** (1 / power)

    @cached_property
    def x(self) -> np.ndarray:
        """The time of each point."""
        return self.means(self.ends[1:])

    @property
    def cycle_columns(self) -> dict[str, np.ndarray]:
        """The first and the last cycle of each point, as columns of a table."""
        first, last = self._starts + 1, np.append(self._starts[1:], self.cycles)
        return {"first cycle": self.skipped + first, "last cycle": self.skipped + last}

    @property
    def words(self) -> str:
        """A sentence that says which cycles are pooled or left out, if any are."""
        if self.width > 1:
            return f"Each point pools about {self.width:,} cycles."
        return f"The last {self.cycles:,} cycles are shown." if self.skipped else ""
