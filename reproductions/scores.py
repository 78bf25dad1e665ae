"""The scores published with DAPPER (Raanes et al. 2024), by `enkf_tasks.maths`."""

from collections.abc import Iterable

import numpy as np
from matplotlib.figure import Figure

from reproductions.drawing import BLACK, BLUE, Table, legend, panels
from reproductions.twin import LORENZ63, LORENZ96, Filter, rms, time_mean

PUBLISHED = {
    Filter(LORENZ96, "stochastic", 40, 1.06): 0.22,
    Filter(LORENZ96, "denkf", 40, 1.01): 0.18,
    Filter(LORENZ96, "sqrt", 24, 1.013, rotate=True): 0.18,
    Filter(LORENZ96, "sqrt", 7, 1.04, rotate=True, radius=14.56): 0.22,
    Filter(LORENZ96, "serial", 7, 1.07, rotate=True, radius=21.84): 0.23,
    Filter(LORENZ63, "sqrt", 10, 1.02, rotate=True): 0.60,
    Filter(LORENZ63, "stochastic", 100, 1.01): 0.56,
}
ALLOWED = {LORENZ96: 0.02, LORENZ63: 0.05}

Errors = dict[Filter, np.ndarray]
"""The analysis RMSE (run, cycle), after the burn-in."""


def run(cases: Iterable[Filter] = PUBLISHED, cycles: int = 2000, runs: int = 10) -> Errors:
    found = {}
    for case in cases:
        analyses = case.cycles(case.system.burn_in + cycles, range(1, runs + 1))
        errors = [[rms(A.mean(axis=1) - truth) for truth, A, _ in each] for each in analyses]
        found[case] = np.array(errors[-cycles:]).T
    return found


def table(found: Errors) -> Table:
    rows = [["Model", "Scheme, members, inflation", "Published", "Ours", "Lowest and highest run"]]
    for case, each in found.items():
        runs = each.mean(axis=1)
        ours = "{:.3f} ± {:.3f}".format(*time_mean(each))
        rows.append(
            [
                case.system.name,
                str(case),
                f"{PUBLISHED[case]:.2f}",
                ours,
                f"{runs.min():.3f}, {runs.max():.3f}",
            ]
        )
    return rows


def draw(found: Errors) -> Figure:
    figure, axes = panels(1, 1, 1.2 + 0.32 * len(found))
    for row, (case, each) in enumerate(found.items()):
        allowed, runs = ALLOWED[case.system], each.mean(axis=1)
        axes.barh(
            row, 2 * allowed, 0.7, PUBLISHED[case] - allowed, color="0.85", label="published, with the margin"
        )
        axes.plot(runs, np.full(len(runs), row), "|", color=BLUE, label="one run")
        axes.plot(each.mean(), row, "D", color=BLACK, markersize=4, label="mean")
    axes.set_yticks(range(len(found)), [f"{case.system.name}: {case}".replace("`", "") for case in found])
    axes.set(xlabel="time-mean analysis RMSE", xlim=(0.1, None))
    axes.invert_yaxis()
    return legend(figure)
