"""Twin experiments on the Lorenz models in memory, set up as DAPPER's sakov2008.py and sakov2012.py."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np

from enkf_tasks import maths
from enkf_tasks.models import lorenz63, lorenz96

Cycle = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The truth (n,), the inflated analysis (n, N), and its X5."""


@dataclass(frozen=True)
class System:
    """All of it is observed `every` so often. The first `burn_in` cycles are not scored."""

    name: str
    model: ModuleType
    every: float
    error: float
    first_spread: float
    burn_in: int

    def start(self, generator: np.random.Generator, N: int) -> np.ndarray:
        guess = self.model.first_guess(["x"])["x"][1]
        return guess[:, None] + self.first_spread * generator.standard_normal((len(guess), N))

    def advance(self, A: np.ndarray, time: float | None = None) -> np.ndarray:
        return self.model.step({"x": A.T}, 0, time or self.every, variables=["x"])["x"].T


LORENZ96 = System("Lorenz-96", lorenz96, 0.05, 1.0, 0.001**0.5, 400)
LORENZ63 = System("Lorenz-63", lorenz63, 0.25, 2**0.5, 2**0.5, 64)


@dataclass(frozen=True)
class Filter:
    system: System
    scheme: str
    members: int
    inflation: float
    rotate: bool = False
    radius: float | None = None

    def __str__(self) -> str:
        words = [f"`{self.scheme}`{' with rotation' * self.rotate}", self.members, self.inflation]
        return ", ".join(map(str, words)) + (f", radius {self.radius}" if self.radius else "")

    @cached_property
    def _tapers(self) -> dict[str, Any]:
        if not self.radius:
            return {}
        apart = np.abs(np.arange(40)[:, None] - np.arange(40))
        taper = maths.gaspari_cohn(np.minimum(apart, 40 - apart), self.radius)
        return {"taper": taper} | ({"taper_between": taper} if self.scheme == "serial" else {})

    def _analyse(self, both: np.ndarray, generator: np.random.Generator) -> Cycle:
        truth, A, error = both[:, 0], both[:, 1:], self.system.error
        y = truth + error * generator.standard_normal(len(truth))
        X5 = maths.weights(A, y, error, self.scheme, rotate=self.rotate, generator=generator, **self._tapers)
        return truth, maths.inflate((A[:, None] @ X5)[:, 0], self.inflation), X5

    def cycles(self, count: int, seeds: Sequence[int]) -> Iterator[list[Cycle]]:
        """A run for each seed. They share the model's calls, which cost the same for few columns or many."""
        generators = [np.random.default_rng(seed) for seed in seeds]
        runs = [self.system.start(generator, 1 + self.members) for generator in generators]
        for _ in range(count):
            forecasts = np.hsplit(self.system.advance(np.hstack(runs)), len(runs))
            analysed = list(map(self._analyse, forecasts, generators))
            runs = [np.column_stack([truth, A]) for truth, A, _ in analysed]
            yield analysed


def rms(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    return np.sqrt(np.mean(values**2, axis=axis))


def time_mean(errors: np.ndarray) -> tuple[float, float]:
    """With its standard error, from the means of 10 stretches, each far longer than the errors' memory."""
    means = [each.mean() for each in np.array_split(errors.ravel(), 10)]
    return float(errors.mean()), float(np.std(means, ddof=1) / np.sqrt(len(means)))
