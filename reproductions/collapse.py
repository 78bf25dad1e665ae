"""The SVD of predicted anomalies plus perturbations (Evensen 2003, eqs. 57 to 61) fails as m nears N."""

import numpy as np
from matplotlib.figure import Figure

from enkf_tasks import maths
from reproductions.drawing import BLACK, BLUE, GREEN, ORANGE, Table, legend, panels

N, COUNTS = 20, (1, 2, 3, 5, 7, 10, 14, 17, 19, 22, 28, 40, 60, 100, 200)
SCHEMES = ("`sqrt`", "`stochastic`", "`summed_svd`", "`summed_svd`, E as drawn")


def _variances(m: int, generator: np.random.Generator) -> list[float]:
    A, E = generator.standard_normal((2, m, N))
    E = (E - E.mean(axis=1, keepdims=True)) / np.sqrt(N - 1)
    S, d = maths.whiten(A, np.zeros(m), 1)
    weights = (
        maths.sqrt(S, d),
        maths.stochastic(S, d, E),
        maths.summed_svd(S, d, E),
        maths.summed_svd(S, d, E, uncorrelated=False),
    )
    return [(A @ X5).var(axis=1, ddof=1).mean() for X5 in weights]


def run(trials: int = 50, seed: int = 1) -> dict[int, np.ndarray]:
    """By m, the median analysis variance of m independent variables; the forecast and R have 1."""
    generator = np.random.default_rng(seed)
    return {m: np.median([_variances(m, generator) for _ in range(trials)], axis=0) for m in COUNTS}


def table(found: dict[int, np.ndarray]) -> Table:
    return [["Observations", *SCHEMES]] + [
        [str(m), *(f"{each:,.2f}" for each in found[m])] for m in (3, 10, 19, 40, 200)
    ]


def draw(found: dict[int, np.ndarray]) -> Figure:
    figure, axes = panels(1, 1)
    looks = zip(SCHEMES, (BLACK, BLUE, ORANGE, GREEN), ("--", "o-", "s-", "^-"), strict=True)
    for i, (name, colour, style) in enumerate(looks):
        axes.semilogx(
            list(found),
            [each[i] for each in found.values()],
            style,
            color=colour,
            label=name.replace("`", ""),
        )
    axes.set(xlabel=f"observations, for {N} members", ylabel="analysis variance", ylim=(-0.05, 1.6))
    return legend(figure)
