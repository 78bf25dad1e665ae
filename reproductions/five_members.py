"""Katzfuss et al. (2016), figure 1: five members follow the Kalman filter of a scalar model."""

import numpy as np
from matplotlib.figure import Figure

from enkf_tasks import maths
from enkf_tasks.maths.kalman import Moments
from reproductions.drawing import BLACK, BLUE, ORANGE, Table, legend, panels
from reproductions.twin import rms

M = 0.9
# The filter's steady variance solves P = (M^2 P + 1) / (M^2 P + 2).
STEADY = float(np.roots([M**2, 2 - M**2, -1]).max())

Found = tuple[np.ndarray, np.ndarray, Moments, dict[tuple[str, int], np.ndarray]]
"""The truth, the observations, the exact analysis, and the analyses (cycle, member) by scheme and N."""


def run(cycles: int = 2000, seed: int = 1) -> Found:
    generator = np.random.default_rng(seed)
    states = [generator.standard_normal()]
    for noise in generator.standard_normal(cycles):
        states.append(M * states[-1] + noise)
    truth = np.array(states[1:])
    y, ensembles = truth + generator.standard_normal(cycles), {}
    for scheme, N in (("stochastic", 5), ("sqrt", 5), ("stochastic", 100), ("sqrt", 100)):
        analyses = [generator.standard_normal((1, N))]
        for value in y:
            A = M * analyses[-1] + generator.standard_normal((1, N))
            analyses.append(maths.analyse(A, A, np.array([value]), 1, scheme, generator=generator))
        ensembles[scheme, N] = np.vstack(analyses[1:])
    exact = maths.kalman_filter(0, 1, M, 1, y, R=1, Q=1).analysis
    return truth, y, Moments(exact.mean[1:], exact.covariance[1:]), ensembles


def table(found: Found) -> Table:
    truth, _, exact, ensembles = found
    rows = {"Kalman filter": (exact.mean[:, 0], exact.spread)}
    rows |= {
        f"`{scheme}`, {N}": (A.mean(axis=1), A.std(axis=1, ddof=1)) for (scheme, N), A in ensembles.items()
    }
    return [["Filter", "RMSE", "Spread"], ["Theory", *[f"{STEADY**0.5:.3f}"] * 2]] + [
        [name, f"{rms(mean - truth):.3f}", f"{rms(spread):.3f}"] for name, (mean, spread) in rows.items()
    ]


def draw(found: Found) -> Figure:
    figure, axes = panels(1, 2, sharey=True)
    truth, y, exact, ensembles = found
    time, mean, spread = np.arange(1, 11), exact.mean[:10, 0], exact.spread[:10, 0]
    for panel, scheme in zip(axes, ("stochastic", "sqrt"), strict=True):
        panel.errorbar(
            time - 0.15, mean, 1.15 * spread, fmt="_", color=ORANGE, label="Kalman filter, 75% interval"
        )
        panel.plot(time + 0.15, ensembles[scheme, 5][:10], ".", color=BLUE, label=["members"] * 5)
        panel.plot(time, truth[:10], "--", color=BLACK, linewidth=1, label="truth")
        panel.plot(time, y[:10], "o", color=BLACK, fillstyle="none", label="observations")
        panel.set(title=scheme, xlabel="time")
    return legend(figure)
