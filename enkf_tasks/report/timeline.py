"""Series over the cycles, averaged down to as many points as a chart can show."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from enkf_tasks.clock import Clock
from enkf_tasks.report.charts import Mark
from enkf_tasks.report.scales import Scale, dates

_MOST_POINTS, _FEWEST_POINTS = 160, 25
# Fewer observations than this to a point show more noise than filter.
_WANTED_COUNT = 20


@dataclass(frozen=True)
class Timeline:
    """`ends` is the start, then the end of each cycle. Each point is a mean over `width` cycles."""

    clock: Clock
    ends: np.ndarray
    width: int = 1

    @classmethod
    def of(cls, clock: Clock, cycles: int) -> "Timeline":
        return cls(clock, replace(clock, cycles=cycles).ends(), -(-cycles // _MOST_POINTS))

    @property
    def cycles(self) -> int:
        return len(self.ends) - 1

    def last(self, cycles: int) -> "Timeline":
        """With a point for each."""
        return Timeline(self.clock, self.ends[-cycles - 1 :])

    def for_counts(self, count: np.ndarray) -> "Timeline":
        wanted = int(_WANTED_COUNT * self.cycles / max(count.sum(), 1))
        return replace(self, width=max(self.width, min(wanted, self.cycles // _FEWEST_POINTS)))

    def scale(self, across: int = 3) -> Scale:
        room = (self.ends[-1] - self.ends[0]) * 0.015
        return dates(
            self.clock, float(self.ends[0]), float(self.ends[-1] + room), {1: 10, 2: 6, 3: 4}[across]
        )

    @cached_property
    def _starts(self) -> np.ndarray:
        """The cycles that are left over are spread among the points."""
        points = self.cycles // self.width
        return np.arange(points) * self.cycles // points

    def sums(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self._starts)

    def means(self, values: np.ndarray, weights: np.ndarray | float = 1.0, power: int = 1) -> np.ndarray:
        known = np.where(np.isfinite(values), weights, 0.0)
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            return (self.sums(np.where(known > 0, values**power * known, 0)) / self.sums(known)) ** (
                1 / power
            )

    @cached_property
    def x(self) -> np.ndarray:
        return self.means(self.ends[1:])

    def line(
        self,
        values: np.ndarray,
        colour: str,
        label: str = "",
        weights: np.ndarray | float = 1.0,
        power: int = 1,
        kind: str = "line",
    ) -> Mark:
        return Mark(kind, self.x, self.means(values, weights, power), colour, label)

    @property
    def words(self) -> str:
        return f"Each point pools about {self.width:,} cycles." if self.width > 1 else ""
