"""Katzfuss et al. (2016), figure 3: tapering brings the gain of 25 members nearer the exact one."""

import numpy as np
from matplotlib.figure import Figure

from enkf_tasks import maths
from reproductions.drawing import Table, panels

n, N, RADIUS = 40, 25, 10
APART = np.abs(np.arange(n)[:, None] - np.arange(n))
P, TAPER = 0.9**APART, maths.gaspari_cohn(APART, RADIUS)

Matrices = dict[str, tuple[np.ndarray, np.ndarray]]
"""The covariance and the gain of each trial, both (trial, n, n)."""


def _gain(A: np.ndarray, taper: np.ndarray | None) -> np.ndarray:
    """What the analysis really applies: column j is the mean's answer to an innovation of 1 at j."""
    mean = A.mean(axis=1)
    analyses = [
        maths.analyse(A, A, y, 1, "denkf", taper=taper, taper_between=taper) for y in mean + np.eye(n)
    ]
    return (np.mean(analyses, axis=2) - mean).T


def run(trials: int = 50, seed: int = 1) -> Matrices:
    ensembles = np.linalg.cholesky(P) @ np.random.default_rng(seed).standard_normal((trials, n, N))
    samples = np.array([np.cov(A) for A in ensembles])
    return {
        "exact": (P[None], (P @ np.linalg.inv(P + np.eye(n)))[None]),
        "sample": (samples, np.array([_gain(A, None) for A in ensembles])),
        "tapered": (samples * TAPER, np.array([_gain(A, TAPER) for A in ensembles])),
    }


def gain_errors(found: Matrices) -> dict[str, np.ndarray]:
    """Of each trial, in the Frobenius norm and relative to the exact gain."""
    (exact,) = found["exact"][1]
    return {
        name: np.linalg.norm(found[name][1] - exact, axis=(1, 2)) / np.linalg.norm(exact)
        for name in ("sample", "tapered")
    }


def table(found: Matrices) -> Table:
    return [["Covariance", "Relative error of the gain", "Lowest and highest trial"]] + [
        [name, f"{each.mean():.2f}", f"{each.min():.2f}, {each.max():.2f}"]
        for name, each in gain_errors(found).items()
    ]


def draw(found: Matrices) -> Figure:
    figure, axes = panels(2, 3, 5, sharex=True, sharey=True)
    for row, (what, largest) in enumerate((("covariance", 1.5), ("gain", 0.3))):
        for panel, (name, each) in zip(axes[row], found.items(), strict=True):
            image = panel.imshow(
                each[row][0], cmap="RdBu_r", vmin=-largest, vmax=largest, interpolation="none"
            )
            panel.set_title(f"{name} {what}")
        figure.colorbar(image, ax=axes[row])
    return figure
