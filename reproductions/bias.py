"""Evensen (2003), appendix G: a model that drifts, corrected by red noise alone or by an estimated bias."""

import numpy as np
from matplotlib.figure import Figure

from reproductions.drawing import BLACK, BLUE, ORANGE, Table, band, legend, panels
from reproductions.random_walk import STEP, Walk, size_of_step, walk

ALPHA, BIAS_VARIANCE = 0.99, 2


def run(members: int = 1000) -> tuple[Walk, Walk]:
    """Cases C and D."""
    c, d = (
        walk(members, ALPHA, end=50, steps=10, level=2, trend=1, bias=variance)
        for variance in (0, BIAS_VARIANCE)
    )
    return c, d


def drift(q: np.ndarray) -> np.ndarray:
    """What the noise adds in a unit of time."""
    return q * size_of_step(ALPHA) / STEP


def expected_bias(found: Walk) -> float:
    """The exact estimate averaged over the observations' draws: -1, shrunk as the variance is."""
    spread = found.exact["bias"][1][-1]
    return spread**2 / BIAS_VARIANCE - 1


def table(found: tuple[Walk, Walk]) -> Table:
    c, d = found
    last, (mean, spread) = d.filtered["bias"][-1], d.exact["bias"]
    return [
        ["", "Paper", "Exact smoother", "Ours"],
        ["C: mean drift from the smoothed noise", "near -1", *_drifts(c)],
        ["D: the same", "small, negative", *_drifts(d)],
        [
            "D: last bias ± spread",
            "-0.845",
            f"{mean[-1]:.3f} ± {spread[-1]:.2f}",
            f"{last.mean():.3f} ± {last.std(ddof=1):.2f}",
        ],
        ["D: last bias, averaged over all draws", "", f"{expected_bias(d):.3f}", ""],
        [
            "D: EnKS bias minus the last bias, largest",
            "0",
            "0",
            f"{np.abs(d.smoothed['bias'] - last).max():.0e}",
        ],
    ]


def _drifts(found: Walk) -> list[str]:
    return [f"{drift(q).mean():.2f}" for q in (found.exact["x_noise"][0], found.smoothed["x_noise"])]


def draw(found: tuple[Walk, Walk]) -> Figure:
    figure, axes = panels(2, 2, 4.8, sharex=True)
    c, d = found
    shown = [
        (d, "x", "D: state"),
        (d, "bias", "D: bias"),
        (c, "x_noise", "C: drift from the noise"),
        (d, "x_noise", "D: drift from the noise"),
    ]
    for panel, (each, name, title) in zip(axes.ravel(), shown, strict=True):
        scale = drift(np.ones(1)) if name == "x_noise" else 1
        band(panel, each.time, scale * each.filtered[name], ORANGE, "EnKF", "--")
        band(panel, each.time, scale * each.smoothed[name], BLUE, "EnKS")
        panel.set_title(title)
        if name != "x":
            panel.axhline(-1, color=BLACK, linestyle=":", label="what cancels the trend")
            panel.set_ylim(-2.6, 1.6)
    axes[0, 0].plot(*d.observed, "o", color=BLACK, fillstyle="none", markersize=4, label="observations")
    for panel in axes[1]:
        panel.set_xlabel("time")
    return legend(figure)
