"""Evensen (2009), figure 7: the one-sided square root makes outliers, and the symmetric one does not."""

import numpy as np
from matplotlib.figure import Figure

from enkf_tasks import maths
from reproductions.drawing import BLACK, BLUE, Table, legend, panels
from reproductions.twin import LORENZ63

Ensembles = dict[str, np.ndarray]
"""Each (3, N), less the Kalman filter's mean."""


def run(members: int = 100, seed: int = 1) -> tuple[np.ndarray, Ensembles]:
    """The forecast's anomalies, and the analyses."""
    generator, error = np.random.default_rng(seed), LORENZ63.error
    both = LORENZ63.advance(LORENZ63.start(generator, 1 + members), 0.5)
    A, y = both[:, 1:], both[:, 0] + error * generator.standard_normal(3)
    mean = maths.kalman_filter(A.mean(axis=1), np.cov(A), 1, 1, [y], error**2).analysis.mean[1]
    analyses = {
        "one-sided": A @ maths.one_sided_sqrt(*maths.whiten(A, y, error)),
        "symmetric": maths.analyse(A, A, y, error),
        "rotated": maths.analyse(A, A, y, error, rotate=True, generator=generator),
        "stochastic": maths.analyse(A, A, y, error, "stochastic", generator=generator),
    }
    return A - A.mean(axis=1, keepdims=True), {name: each - mean[:, None] for name, each in analyses.items()}


def collapsed(A: np.ndarray) -> int:
    return int((np.abs(A).max(axis=0) < 1e-9).sum())


def share_of_three(A: np.ndarray) -> float:
    """How much of the variance the three farthest members hold."""
    squares = np.sort((A**2).sum(axis=0))
    return squares[-3:].sum() / squares.sum()


def table(found: tuple[np.ndarray, Ensembles]) -> Table:
    return [["Analysis", "Members on one point", "Variance in the farthest three", "Shift of the mean"]] + [
        [name, str(collapsed(A)), f"{share_of_three(A):.0%}", f"{np.linalg.norm(A.mean(axis=1)):.2f}"]
        for name, A in found[1].items()
    ]


def draw(found: tuple[np.ndarray, Ensembles]) -> Figure:
    figure, axes = panels(1, 4, sharex=True, sharey=True)
    for panel, (name, A) in zip(axes, found[1].items(), strict=True):
        panel.plot(*found[0][:2], "+", color="0.65", label="forecast anomalies")
        panel.plot(
            *A[:2],
            "o",
            color=BLUE,
            markersize=3.5,
            markeredgecolor=BLACK,
            markeredgewidth=0.3,
            label="analysis",
        )
        panel.set(title=name, xlabel="x")
    axes[0].set_ylabel("y")
    return legend(figure)
