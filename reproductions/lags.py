"""The EnKS on Lorenz-96: a longer lag lowers the error for a while, and goes on to destroy the spread."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from enkf_tasks import maths
from reproductions.drawing import BLUE, ORANGE, Table, legend, panels
from reproductions.twin import LORENZ96, Filter, rms, time_mean

GLOBAL, LOCAL = (
    Filter(LORENZ96, "sqrt", 30, 1.02, rotate=True),
    Filter(LORENZ96, "sqrt", 10, 1.03, radius=14.56),
)

Scores = dict[tuple[Filter, int], tuple[np.ndarray, np.ndarray]]
"""By filter and lag, the error and the spread of each cycle."""


def run(cycles: int = 3000, lags: Sequence[int] = (0, 3, 10, 30, 100, 400), seed: int = 1) -> Scores:
    found, scored = {}, slice(LORENZ96.burn_in, LORENZ96.burn_in + cycles)
    for case in (GLOBAL, LOCAL):
        every = (each for (each,) in case.cycles(scored.stop + max(lags), [seed]))
        truth, analyses, weights = map(np.array, zip(*every, strict=True))
        for lag in lags:
            A = maths.enks(analyses, weights[1:], lag)[scored]
            found[case, lag] = rms(A.mean(axis=2) - truth[scored], 1), rms(A.std(axis=2, ddof=1), 1)
    return found


def table(found: Scores) -> Table:
    rows = [["Lag", "Global: RMSE", "Spread", "Local: RMSE", "Spread"]]
    for lag in dict.fromkeys(lag for _, lag in found):
        rows.append([str(lag or "0, the filter")])
        for error, spread in (found[GLOBAL, lag], found[LOCAL, lag]):
            rows[-1] += ["{:.3f} ± {:.3f}".format(*time_mean(error)), f"{spread.mean():#.2g}"]
    return rows


def draw(found: Scores) -> Figure:
    figure, axes = panels(1, 2, sharey=True)
    lags = list(dict.fromkeys(lag for _, lag in found))
    for panel, case in zip(axes, (GLOBAL, LOCAL), strict=True):
        error, spread = np.mean([found[case, lag] for lag in lags], axis=2).T
        panel.plot(list(map(str, lags)), error, "o-", color=BLUE, label="RMSE")
        panel.plot(list(map(str, lags)), spread, "s--", color=ORANGE, label="spread")
        panel.set(
            title=f"{'Local' if case.radius else 'Global'}, {case.members} members", xlabel="lag in cycles"
        )
    return legend(figure)
