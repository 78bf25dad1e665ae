"""Evensen (2009), figure 8: chance correlations take variance from B, which nothing observes."""

import numpy as np
from matplotlib.figure import Figure

from enkf_tasks import maths
from enkf_tasks.maths.inflation import random_ensemble, random_ensemble_factor
from reproductions.advection import Experiment
from reproductions.drawing import BLACK, BLUE, GREEN, ORANGE, PINK, Table, legend, panels

# Scheme, members, whether inflated, and whether B is drawn anew before each analysis.
CASES = {
    "`stochastic`, 100 members": ("stochastic", 100, False, False),
    "`sqrt`, 100 members": ("sqrt", 100, False, False),
    "`stochastic`, 250 members": ("stochastic", 250, False, False),
    "`stochastic`, 100, inflated": ("stochastic", 100, True, False),
    "the same, B renewed": ("stochastic", 100, True, True),
}


def _variances(scheme: str, N: int, inflated: bool, renewed: bool, seed: int) -> list[float]:
    experiment = Experiment(N, scheme, seed)
    B, variances = random_ensemble(experiment.generator, N), [1.0]
    for X5 in experiment.analyses():
        if renewed:
            B = np.sqrt(variances[-1]) * random_ensemble(experiment.generator, N)
        B = B @ X5
        if inflated:
            # From another random ensemble: B itself would be restored by construction.
            factor = random_ensemble_factor(random_ensemble(experiment.generator, N), X5)
            B = maths.inflate(B, factor)
            experiment.both[:, 1:] = maths.inflate(experiment.both[:, 1:], factor)
        variances.append(B.var(axis=1, ddof=1).mean())
    return variances


def run(runs: int = 5) -> dict[str, np.ndarray]:
    """The mean variance of B (run, analysis)."""
    return {
        name: np.array([_variances(*case, seed + 1) for seed in range(runs)]) for name, case in CASES.items()
    }


def table(found: dict[str, np.ndarray]) -> Table:
    return [["Scheme", "Variance of B after 60 analyses", "Lowest and highest run"]] + [
        [name, f"{each[:, -1].mean():.2f}", f"{each[:, -1].min():.2f}, {each[:, -1].max():.2f}"]
        for name, each in found.items()
    ]


def draw(found: dict[str, np.ndarray]) -> Figure:
    figure, axes = panels(1, 1, 3.6)
    for (name, each), colour, style in zip(
        found.items(), (BLUE, ORANGE, GREEN, PINK, BLACK), ("-", "--", "-.", ":", "-"), strict=True
    ):
        axes.plot(each.T, style, color=colour, linewidth=1.2, label=[name.replace("`", "")] * len(each))
    axes.set(xlabel="analyses", ylabel="mean variance of B")
    return legend(figure, columns=3)
