"""The truth of a twin experiment over one cycle, and the synthetic observations of it."""

import numpy as np

from enkf_tasks.models.adapter import TRUTH
from enkf_tasks.observations.window import Window
from enkf_tasks.plan import TRUTH_RUN
from enkf_tasks.stages import Job, timed
from enkf_tasks.stages.forecast import run_members
from enkf_tasks.stages.initial import make_initial
from enkf_tasks.store.atomic import write_arrays


@timed
def truth(job: Job, cycle: int) -> None:
    assert job.plan.twin
    folder, run = job.folder.cycle(cycle), job.assimilation
    if cycle == 0:
        make_initial(folder.truth, TRUTH, job.plan.twin.initial, job.dynamics(TRUTH_RUN))
        return
    window = Window.read(folder.window)
    run_members(job, TRUTH_RUN, cycle, TRUTH, window)
    exact = folder.truth.read_predicted()[:, 0]
    value = window.value.copy()
    for source in np.unique(window.source[window.synthetic]):
        rows = window.synthetic & (window.source == source)
        generator = run.stream(f"synthetic {source}", cycle)
        errors, related = generator.standard_normal(rows.sum()), run.errors(window.take(rows))
        for group in related.groups() if related else ():
            errors[group] = related.draw(group, generator, 1)[:, 0]
        value[rows] = exact[rows] + window.error[rows] * errors
    write_arrays(folder.synthetic, {"value": value}, folder.durable)
