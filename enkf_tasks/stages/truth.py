"""The truth (nature run) of a twin experiment or OSSE over one cycle, and synthetic observations of it."""

from dataclasses import replace

import numpy as np

from enkf_tasks.maths.noise import stream
from enkf_tasks.models.adapter import TRUTH
from enkf_tasks.observations.window import Window
from enkf_tasks.plan import TRUTH_RUN
from enkf_tasks.stages import Job, timed
from enkf_tasks.stages.forecast import run_members
from enkf_tasks.stages.initial import start_members
from enkf_tasks.store.atomic import write_arrays


@timed
def truth(job: Job, cycle: int) -> None:
    """Run the truth, and add random errors to its predictions of the synthetic observations."""
    assert job.plan.twin
    folder, assimilation = job.folder.cycle(cycle), job.assimilation
    if cycle == 0:
        start_members(job, TRUTH_RUN, TRUTH, job.plan.twin.initial)
        return
    window = Window.read(folder.window)
    run_members(job, TRUTH_RUN, cycle, TRUTH, window)
    exact = folder.truth.read_predicted()[:, 0]
    value, made = window.value.copy(), {}
    if window.relative.any():
        fraction, zero = window.relative.T
        made["error"] = np.fmax(window.error, fraction * np.abs(exact - zero))
        window = replace(window, error=made["error"])
    for source in np.unique(window.source[window.synthetic]):
        rows = window.synthetic & (window.source == source)
        generator = stream(job.plan.truth_seed, f"synthetic {source}", assimilation.cycles_before + cycle)
        errors, covariance = generator.standard_normal(rows.sum()), assimilation.errors(window.take(rows))
        for group in covariance.groups() if covariance else ():
            errors[group] = covariance.draw(group, generator, 1)[:, 0]
        value[rows] = exact[rows] + window.error[rows] * errors
    write_arrays(folder.synthetic, {"value": value} | made, folder.durable)
