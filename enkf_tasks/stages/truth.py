"""The truth of a twin experiment over one cycle, and the synthetic observations of it."""

import numpy as np

from enkf_tasks.analysis.context import Assimilation
from enkf_tasks.models.adapter import TRUTH
from enkf_tasks.models.dynamics import Dynamics
from enkf_tasks.observations.window import Window
from enkf_tasks.plan import Initial
from enkf_tasks.stages.forecast import Start, forecast
from enkf_tasks.stages.initial import make_initial
from enkf_tasks.store.atomic import write_arrays
from enkf_tasks.store.folder import CycleFolder


def make_truth(folder: CycleFolder, initial: Initial, dynamics: Dynamics) -> None:
    make_initial(folder.truth, TRUTH, initial, dynamics)


def run_truth(
    previous: CycleFolder,
    folder: CycleFolder,
    cycle: int,
    dynamics: Dynamics,
    run: Assimilation,
) -> None:
    window = Window.read(folder.window)
    forecast(
        Start([previous.truth_file], previous.truth),
        folder.truth,
        TRUTH,
        cycle,
        window,
        dynamics,
        run.operators,
    )
    exact = folder.truth.read_predicted()[:, 0]
    value = window.value.copy()
    for source in np.unique(window.source[window.synthetic]):
        rows = window.synthetic & (window.source == source)
        generator = run.stream(f"synthetic {source}", cycle)
        errors, related = generator.standard_normal(rows.sum()), run.errors(window.take(rows))
        for group in related.groups() if related else ():
            errors[group] = related.draw(group, generator, 1)[:, 0]
        value[rows] = exact[rows] + window.error[rows] * errors
    write_arrays(folder.synthetic, {"value": value})
