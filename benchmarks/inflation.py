"""Compares `inflation: auto` with the best fixed factor: python benchmarks/inflation.py [WORD ...]

It prints a table of the rows whose names hold all the words, and fails if one is outside its margin. The
Lorenz models run in memory, all seeds and several factors at once, on the functions that the stages call.
The flow is the demo's own config, through the pipeline.
"""

import sys
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

import numpy as np

from enkf_tasks import open_run
from enkf_tasks.cli.fit import run_trial
from enkf_tasks.cli.terminal import console
from enkf_tasks.config.load import load_config
from enkf_tasks.maths import inflation, update
from enkf_tasks.maths.localisation import gaspari_cohn
from enkf_tasks.maths.schemes import SCHEMES
from enkf_tasks.maths.update import anomalies
from enkf_tasks.models import lorenz63, lorenz96

SEEDS = (1, 2, 3, 4, 5)
FACTORS = (1, 1.005, 1.01, 1.015, 1.02, 1.03, 1.04, 1.05, 1.06, 1.08, 1.1, 1.12, 1.15, 1.2, 1.25, 1.3, 1.4)
DEMO = Path(__file__).parent.parent / "config" / "config.yaml"

Draws = tuple[np.ndarray, np.ndarray | None, np.ndarray | None]
"""A cycle's observations (seed, m), perturbations E (seed, m, N) and rotation (seed, N, N)."""


@dataclass(frozen=True)
class System:
    """A model and its observations. Every `stride`th variable is observed, at intervals of `every`.

    `forcing` is that of the members, if it differs from the truth's. `margin` is the fraction by which `auto`
    may be worse than the best fixed factor.
    """

    name: str
    margin: float
    model: ModuleType = lorenz96
    every: float = 0.05
    error: float = 1.0
    first_spread: float = 0.001**0.5
    stride: int = 1
    forcing: float | None = None

    def advance(self, A: np.ndarray, of_truth: bool = False) -> np.ndarray:
        """Return the states A (..., n, N) one cycle later."""
        options = {} if of_truth or self.forcing is None else {"forcing": self.forcing}
        members = A.swapaxes(-1, -2)
        state = {"x": members.reshape(-1, A.shape[-2])}
        advanced = self.model.step(state, 0, self.every, variables=["x"], **options)["x"]
        return np.ascontiguousarray(advanced.reshape(members.shape).swapaxes(-1, -2))


@dataclass(frozen=True)
class Lorenz:
    """A twin experiment in memory. The sweep of fixed factors begins at the factor `near`."""

    system: System
    scheme: str
    members: int
    near: float
    radius: float | None = None
    rotation: bool = False
    burn_in: int = 400
    cycles: int = 2000
    factors: tuple[float, ...] = FACTORS

    def __str__(self) -> str:
        scheme = f"`{self.scheme}` with rotation" if self.rotation else f"`{self.scheme}`"
        return f"{scheme}, {self.members}" + (f", radius {self.radius}" if self.radius else "")

    def _local_observations(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows and the tapers of each place's observations, both (place, most rows of any)."""
        apart = np.abs(np.arange(n)[:, None] - np.arange(0, n, self.system.stride))
        if not self.radius:
            return np.arange(apart.shape[1])[None], np.ones((1, apart.shape[1]))
        taper = gaspari_cohn(np.minimum(apart, n - apart) / self.radius)
        rows = np.argsort(-taper)[:, : (taper > 0).sum(axis=1).max()]
        return rows, np.take_along_axis(taper, rows, axis=1)

    def analyses(
        self, start: np.ndarray, draws: Iterable[Draws], factors: Sequence[float] | None
    ) -> Iterator[np.ndarray]:
        """Yield each cycle's analysis (factor, seed, n, N), from the `start` (seed, n, N).

        If `factors` is None, the inflation is `auto`.
        """
        system, (n, N) = self.system, start.shape[1:]
        A = np.repeat(start[None], len(factors) if factors else 1, axis=0)
        rows, taper = self._local_observations(n)
        root, memory = np.sqrt(taper), inflation.InflationMemory.initial((*A.shape[:2], len(rows)), N)
        for y, E, rotation in draws:
            A = system.advance(A)
            HA = A[..., :: system.stride, :]
            S = (anomalies(HA) / (system.error * np.sqrt(N - 1)))[..., rows, :] * root[..., None]
            d = ((y - HA.mean(axis=-1)) / system.error)[..., rows] * root
            perturbed = [] if E is None else [E[:, rows] * root[..., None]]
            X5 = SCHEMES[self.scheme].weights(S, d, *perturbed)
            X5 = X5 if rotation is None else X5 @ rotation[:, None]
            forecast = A.reshape(*A.shape[:2], len(rows), -1, N)
            if factors:
                analysis = inflation.inflate(forecast @ X5, np.reshape(factors, (-1, 1, 1, 1, 1)))
            else:
                factor, memory = inflation.auto(X5, inflation.innovation_sums(S, d, taper), memory)
                by_place = (each[..., None, None] for each in (factor, inflation.sampling_threshold(X5)))
                analysis = inflation.inflate_observed(forecast @ X5, forecast, *by_place)
            yield (A := analysis.reshape(A.shape))

    def _draws(self, truths: Sequence[np.ndarray], random: Sequence[np.random.Generator]) -> Iterator[Draws]:
        N, system = self.members, self.system
        for truth in truths:
            exact, E, rotation = truth[:, :: system.stride, 0], None, None
            y = exact + system.error * np.stack([each.standard_normal(exact.shape[1]) for each in random])
            if self.scheme == "stochastic":
                E = np.stack([each.standard_normal((exact.shape[1], N)) for each in random])
                E = anomalies(E) / np.sqrt(N - 1)
            if self.rotation:
                rotation = np.stack([update.rotation(each, N) for each in random])
            yield y, E, rotation

    def errors(self, factors: Sequence[float] | None, seeds: Sequence[int]) -> np.ndarray:
        """Return the analysis RMSE (factor, seed, cycle). All factors get the same observations."""
        random = [np.random.default_rng(seed) for seed in seeds]
        guess = self.system.model.first_guess(["x"])["x"][1][:, None]
        scatter = np.stack([each.standard_normal((len(guess), 1 + self.members)) for each in random])
        truth, start = np.split(guess + self.system.first_spread * scatter, [1], axis=-1)
        truths = [truth := self.system.advance(truth, True) for _ in range(self.burn_in + self.cycles)]
        analyses = self.analyses(start, self._draws(truths, random), factors)
        squares = [
            ((A.mean(axis=-1) - x[..., 0]) ** 2).mean(axis=-1) for A, x in zip(analyses, truths, strict=True)
        ]
        return np.sqrt(np.stack(squares[self.burn_in :], axis=-1))


@dataclass(frozen=True)
class Flow:
    """The demo, run for longer. Its error changes little with the factor, so the steps are wide."""

    system: System
    near: float
    burn_in: int = 10
    cycles: int = 30
    factors: tuple[float, ...] = (1, 1.1, 1.2, 1.3, 1.4, 1.6, 2)

    def __str__(self) -> str:
        return "`sqrt`, 16, radius 10"

    def _run(self, factor: float | str, seed: int) -> np.ndarray:
        with tempfile.TemporaryDirectory() as output:
            changes = {
                "output": output,
                "seed": seed,
                "analysis.inflation": factor,
                "cycles.end": (self.burn_in + self.cycles) * self.system.every,
                "smoother": "null",
                "free_run": "false",
                "jobs": "{members: all, cycles: 1000}",
            }
            run_trial(load_config(DEMO, [f"{key}={value}" for key, value in changes.items()]), 1, None)
            return open_run(output).diagnostics["analysis_state_error"].values[self.burn_in :, 0]

    def errors(self, factors: Sequence[float] | None, seeds: Sequence[int]) -> np.ndarray:
        return np.array([[self._run(factor, seed) for seed in seeds] for factor in factors or ["auto"]])


LORENZ96 = System("Lorenz-96", 0.05)
LORENZ63 = System("Lorenz-63", 0.1, lorenz63, every=0.25, error=2**0.5, first_spread=2**0.5)
HALF_OBSERVED = System("Lorenz-96, half observed", 0.1, stride=2)
WRONG_FORCING = System("Lorenz-96, wrong forcing", 0.1, forcing=7)
CASES = (
    Lorenz(LORENZ96, "stochastic", 40, 1.04),
    Lorenz(LORENZ96, "stochastic", 100, 1.01),
    Lorenz(LORENZ96, "sqrt", 20, 1.02),
    Lorenz(LORENZ96, "sqrt", 24, 1.015),
    Lorenz(LORENZ96, "sqrt", 40, 1.005),
    Lorenz(LORENZ96, "sqrt", 7, 1.03, radius=14.56),
    Lorenz(LORENZ96, "sqrt", 10, 1.02, radius=14.56),
    Lorenz(LORENZ96, "sqrt", 20, 1.01, radius=20),
    Lorenz(LORENZ96, "stochastic", 20, 1.02, radius=10),
    Lorenz(LORENZ63, "sqrt", 10, 1.04, rotation=True),
    Lorenz(LORENZ63, "sqrt", 10, 1.05),
    Lorenz(LORENZ63, "stochastic", 100, 1.005),
    Lorenz(HALF_OBSERVED, "sqrt", 40, 1.01),
    Lorenz(HALF_OBSERVED, "sqrt", 10, 1.02, radius=14.56),
    Lorenz(WRONG_FORCING, "sqrt", 40, 1.15),
    Lorenz(WRONG_FORCING, "sqrt", 10, 1.15, radius=10),
    Flow(System("The demo's flow", 0.1, every=0.5), 1.2),
)


def sweep(case: Lorenz | Flow, seeds: Sequence[int]) -> dict[float, float]:
    """Return the mean error of each factor tried. It stops once the best has a worse one on either side."""
    found: dict[float, float] = {}
    factors, best = case.factors, case.factors.index(case.near)
    # The errors of Lorenz-63 are noisy enough to have false minima.
    width = 4 if case.system.model is lorenz63 else 1
    while untried := [each for each in factors[max(best - width, 0) : best + width + 1] if each not in found]:
        found |= zip(untried, case.errors(untried, seeds).mean(axis=(1, 2)).tolist(), strict=True)
        best = factors.index(min(found, key=found.__getitem__))
    if best == len(factors) - 1:
        raise SystemExit(f"{case}: the best factor may lie beyond {factors[-1]}. Add to its `factors`.")
    return found


def diverged(errors: np.ndarray, error: float) -> int:
    """Count the seeds whose `errors` (seed, cycle) exceed the observations' over any 100 cycles."""
    stretches = np.lib.stride_tricks.sliding_window_view(errors, min(100, errors.shape[1]), axis=1)
    return int((~(stretches.mean(axis=-1) < error).all(axis=1)).sum())


def main(words: Sequence[str]) -> None:
    cases = [case for case in CASES if all(word in f"{case.system.name} {case}" for word in words)]
    if not cases:
        raise SystemExit(f"No row's name holds all of: {' '.join(words)}. Try Lorenz-63, radius or flow.")
    # The progress of the flow's runs would break up the table.
    console.quiet = True
    print("| Model | Scheme, members | Best fixed (factor) | `auto` | Ratio | Worst seed | Diverged |")
    print("|---" * 7 + "|")
    missed = []
    for case in cases:
        fixed, (auto,) = sweep(case, SEEDS), case.errors(None, SEEDS)
        factor = min(fixed, key=fixed.__getitem__)
        ratio, lost = auto.mean() / fixed[factor], diverged(auto, case.system.error)
        print(
            f"| {case.system.name} | {case} | {fixed[factor]:.3f} ({factor}) | {auto.mean():.3f} |"
            f" {ratio:.3f} | {auto.mean(axis=1).max():.3f} | {lost} |",
            flush=True,
        )
        print(*(f"{each}: {fixed[each]:.3f}" for each in sorted(fixed)), sep=", ", file=sys.stderr)
        if lost or not ratio <= 1 + case.system.margin:
            missed.append(f"{case.system.name}, {case}")
    if missed:
        raise SystemExit(f"Outside the margin, or diverged: {'; '.join(missed)}")


if __name__ == "__main__":
    main(sys.argv[1:])
