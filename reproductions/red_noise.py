"""Evensen (2003), appendix F: the smoothed noise, integrated, gives the smoothed state."""

import numpy as np
from matplotlib.figure import Figure

from reproductions.drawing import BLACK, BLUE, ORANGE, Table, band, legend, panels
from reproductions.random_walk import Walk, size_of_step, walk
from reproductions.twin import rms


def run(members: int = 1000) -> dict[float, Walk]:
    return {alpha: walk(members, alpha, end=10) for alpha in (0.0, 0.95)}


def integrated(found: Walk, alpha: float) -> np.ndarray:
    """Eq. 123, for each member."""
    steps = size_of_step(alpha) * found.smoothed["x_noise"][1:]
    return np.cumsum(np.vstack([found.smoothed["x"][0], steps]), axis=0)


def table(found: dict[float, Walk]) -> Table:
    rows = [
        ["alpha", "Integrated noise minus EnKS, largest", "EnKS minus exact smoother, RMS: mean", "Spread"]
    ]
    for alpha, each in found.items():
        x, (mean, spread) = each.smoothed["x"], each.exact["x"]
        gap = np.abs(integrated(each, alpha) - x).max()
        rows.append(
            [
                f"{alpha:g}",
                f"{gap:.0e}",
                f"{rms(x.mean(1) - mean):.3f}",
                f"{rms(x.std(1, ddof=1) - spread):.3f}",
            ]
        )
    return rows


def draw(found: dict[float, Walk]) -> Figure:
    figure, axes = panels(2, 2, 4.8, sharex=True, sharey="row")
    for (state, noise), (alpha, each) in zip(axes.T, found.items(), strict=True):
        for panel, name in ((state, "x"), (noise, "x_noise")):
            band(panel, each.time, each.filtered[name], ORANGE, "EnKF", "--")
            band(panel, each.time, each.smoothed[name], BLUE, "EnKS")
        path = integrated(each, alpha).mean(axis=1)
        state.plot(each.time[::4], path[::4], "+", color=BLACK, markersize=5, label="EnKS noise, integrated")
        state.plot(*each.observed, "o", color=BLACK, fillstyle="none", label="observations")
        state.set_title(f"{'Red' if alpha else 'White'} noise, alpha = {alpha:g}")
        noise.set_xlabel("time")
    axes[0, 0].set_ylabel("state")
    axes[1, 0].set_ylabel("noise q")
    return legend(figure)
