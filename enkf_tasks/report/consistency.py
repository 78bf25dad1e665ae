"""What one source's innovations say about its stated errors and the spread, as docs/report.md explains.

In units of the stated error variance, let h be the forecast's variance and g what the analysis leaves. If
the true variances are a and b times what the filter takes them for, then on average

    (y - forecast)^2 = a + b h,    (y - analysis) (y - forecast) = a (1 - g) + b g.

The two equations give a and b, unless g = h / (1 + h). Then each observation was analysed on its own, and
both equations say the same.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from enkf_tasks.report.pooling import STANDARD_ERRORS, Interval, margin, pooled

# How unlike the two equations must be, since localisation and sampling bend both a little.
_LEAST_DETERMINANT = 0.1
# A cycle counts for or against a bad stretch by its ratio, capped so that one wild cycle does not make one.
_NEUTRAL_RATIO, _LARGEST_RATIO = 2.5, 8.0


def prior_spread(series: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return the spread that each analysis weighed. Where none is stored, it is the members' own."""
    return np.where(np.isfinite(series["prior_spread"]), series["prior_spread"], series["forecast_spread"])


def ratio_freedom(series: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return the ratio's degrees of freedom. Where none are stored, each innovation counts as one."""
    return np.where(np.isfinite(series["ratio_freedom"]), series["ratio_freedom"], series["count"])


@dataclass(frozen=True)
class Consistency:
    """The innovation statistics of one source's `series` over some `cycles`, which count from 0."""

    series: Mapping[str, np.ndarray]
    cycles: slice

    def within(self, start: int | None, stop: int | None = None) -> "Consistency":
        return Consistency(self.series, slice(start, stop))

    @cached_property
    def rows(self) -> np.ndarray:
        """The cycles that have observations."""
        every = np.arange(len(self.series["count"]))[self.cycles]
        return every[self.series["count"][self.cycles] > 0]

    def __getitem__(self, name: str) -> np.ndarray:
        return self.series[name][self.rows]

    @property
    def count(self) -> int:
        return int(self["count"].sum())

    def mean(self, name: str, power: int = 1) -> float:
        return pooled(self[name], self["count"], power)

    def in_errors(self, name: str) -> float:
        """Return the mean square of a series, in units of the stated error variance."""
        return pooled((self[name] / self["stated_error"]) ** 2, self["count"])

    @cached_property
    def spread(self) -> np.ndarray:
        return prior_spread(self.series)[self.rows]

    @cached_property
    def _expected(self) -> np.ndarray:
        return np.hypot(self["stated_error"], self.spread)

    @cached_property
    def share(self) -> float:
        """The spread's share of the innovations' expected variance."""
        return pooled((self.spread / self._expected) ** 2, self["count"])

    @cached_property
    def _freedom(self) -> np.ndarray:
        return ratio_freedom(self.series)[self.rows]

    @cached_property
    def ratio(self) -> Interval:
        """The innovation ratio: the mean squared innovation over its expected variance."""
        value, count = self.mean("innovation_ratio"), self["count"]
        sampling_margin = (
            STANDARD_ERRORS * value * np.sqrt(2 * (count**2 / self._freedom).sum()) / max(self.count, 1)
        )
        return Interval.of_variance(value, np.fmax(sampling_margin, margin(self["innovation_ratio"], count)))

    @cached_property
    def _means(self) -> np.ndarray:
        """Each cycle's mean innovation, in units of one innovation's expected size."""
        return self["forecast_bias"] / self._expected

    @cached_property
    def bias(self) -> Interval:
        """The mean innovation, in units of one innovation's expected size."""
        count, seen = self["count"], margin(self._means, self["count"])
        # With too few cycles to show it, a cycle's mean may vary as much as its degrees of freedom allow.
        variance = 1 / count if np.isfinite(seen) else self._freedom**-0.5
        sampling_margin = STANDARD_ERRORS * np.sqrt((count**2 * variance).sum()) / max(self.count, 1)
        return Interval.around(pooled(self._means, count), np.fmax(sampling_margin, seen))

    @cached_property
    def persistence(self) -> Interval:
        """The correlation of a cycle's mean innovation with the next: above 0 if the gain is too small."""
        means = (self._means - self.bias.value) * np.sqrt(self["count"])
        if len(means) < 3 or not means @ means > 0:
            return Interval(0.0, -1.0, 1.0)
        return Interval.around(float(means[1:] @ means[:-1] / (means @ means)), 3 / np.sqrt(len(means)))

    @cached_property
    def factors(self) -> tuple[Interval, Interval]:
        """The factors a and b of the equations above. They are unknown if the source was not assimilated."""
        variance = self["stated_error"] ** 2
        h, g = self.spread**2 / variance, self["posterior_spread"] ** 2 / variance
        total, implied = (
            self["forecast_rmse"] ** 2 / variance,
            self["implied_observation_variance"] / variance,
        )
        weights = np.where(np.isfinite(g + implied), self["count"] / (1 + h), 0)
        H, G, T, D = (pooled(each, weights) for each in (h, g, total, implied))
        determinant = G - H * (1 - G)
        if not -determinant > _LEAST_DETERMINANT * H * (1 - G) > 0:
            return Interval(), Interval()
        a, b = (T * G - D * H) / determinant, (D - T * (1 - G)) / determinant
        first, second = total - a - b * h, implied - a * (1 - g) - b * g
        return (
            Interval.around(a, margin((first * G - second * H) / determinant, weights)),
            Interval.around(b, margin((second - first * (1 - G)) / determinant, weights)),
        )

    def worst_stretch(self) -> "Consistency":
        """Return the cycles in a row whose innovations are most excessive in sum. There may be none."""
        ratio = np.minimum(np.nan_to_num(self["innovation_ratio"], nan=_LARGEST_RATIO), _LARGEST_RATIO)
        sums = np.append(0, np.cumsum(self["count"] * (ratio - _NEUTRAL_RATIO)))
        if not (stop := int(np.argmax(sums - np.minimum.accumulate(sums)))):
            return self.within(0, 0)
        return self.within(int(self.rows[np.argmin(sums[:stop])]), int(self.rows[stop - 1]) + 1)
