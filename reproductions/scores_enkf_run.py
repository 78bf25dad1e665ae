"""The Lorenz-96 scores published with DAPPER, through `enkf run`."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from reproductions import pipeline
from reproductions.drawing import BLACK, BLUE, Table, legend, panels
from reproductions.scores import PUBLISHED, Errors
from reproductions.twin import LORENZ96, Filter, time_mean

CASES = [case for case in PUBLISHED if case.system == LORENZ96]


def config(case: Filter, cycles: int) -> dict[str, Any]:
    analysis = {"scheme": case.scheme, "inflation": case.inflation, "outliers": "none"}
    analysis |= {"rotation": True} if case.rotate else {}
    analysis |= {"localisation": {"radius": case.radius, "spacing": "grid"}} if case.radius else {}
    return {
        "seed": 1,
        "cycles": {"start": 0, "end": cycles * LORENZ96.every, "every": LORENZ96.every},
        "model": {"builtin": "lorenz96"},
        "state": ["x"],
        "ensemble": {"size": case.members, "perturb": {"x": {"std": LORENZ96.first_spread}}},
        "twin": True,
        "observations": {"all": {"variable": "x", "error": LORENZ96.error, "synthetic": {"stride": 1}}},
        "analysis": analysis,
    }


def run(cases: Iterable[Filter] = CASES, cycles: int = 3000, burn_in: int = LORENZ96.burn_in) -> Errors:
    found = {}
    for case in cases:
        with pipeline.finished(config(case, burn_in + cycles)) as results:
            found[case] = results.diagnostics.analysis_state_error.values[burn_in:].T
    return found


def table(found: Errors) -> Table:
    return [["Scheme, members, inflation", "Published", "Ours"]] + [
        [str(case), f"{PUBLISHED[case]:.2f}", "{:.3f} ± {:.3f}".format(*time_mean(each))]
        for case, each in found.items()
    ]


def draw(found: Errors) -> Figure:
    figure, axes = panels(1, len(found), sharey=True, squeeze=False)
    for panel, (case, (each,)) in zip(axes[0], found.items(), strict=True):
        panel.plot(each, color=BLUE, alpha=0.3, linewidth=0.4)
        panel.plot(np.cumsum(each) / np.arange(1, len(each) + 1), color=BLUE, label="mean so far")
        panel.axhline(PUBLISHED[case], color=BLACK, linestyle="--", label="published")
        panel.set(title=f"{case.scheme}, {case.members}", xlabel="cycle", ylim=(0, 0.5))
    axes[0, 0].set_ylabel("analysis RMSE")
    return legend(figure)
