"""The update of one pass of ES-MDA (Emerick and Reynolds 2013): one analysis of all observations.

Their error covariance is multiplied by the pass's alpha. X5 then acts on the initial ensemble, with its
parameters, and on the white noise of every model step, which is an unknown like the others (Evensen 2019).
"""

import shutil
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np

from enkf_tasks.analysis.apply import MemberUpdate
from enkf_tasks.analysis.context import Assimilation
from enkf_tasks.analysis.innovation_statistics import screened_window
from enkf_tasks.analysis.smoother import SmootherWeights
from enkf_tasks.analysis.weights_task import WeightsTask
from enkf_tasks.ensemble.templates import new_file
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.variable import Variable
from enkf_tasks.models.failures import record_failure
from enkf_tasks.observations.window import Status, Window, concatenate
from enkf_tasks.plan import FORECAST, Plan
from enkf_tasks.stages import Job, timed
from enkf_tasks.stages.forecast import check_members
from enkf_tasks.store.atomic import write_arrays
from enkf_tasks.store.folder import MEMBER, CycleFolder, EnsembleFolder, batch_name
from enkf_tasks.store.forecasts import along_leads
from enkf_tasks.store.passes import Misfit, PassFolder, lost_in_pass


def first_steps(plan: Plan) -> np.ndarray:
    """Return how many model steps lie before each cycle, and then their total."""
    assert plan.model
    counts = (len(plan.clock.steps(k, plan.model.step)) - 1 for k in range(1, plan.clock.cycles + 1))
    return np.cumsum([0, *counts])


def noise_by_step(variables: Sequence[Variable], steps: int) -> tuple[Variable, ...]:
    """Return the variables that hold the white noise of all steps. Each has the name of its red noise."""
    return along_leads(tuple(variable for variable in variables if variable.is_noise), steps - 1)


def _store_prior_noise(job: Job, target: EnsembleFolder) -> None:
    """Draw again the white noise that the cycles have had, and store it."""
    plan, first, dynamics = job.plan, first_steps(job.plan), job.dynamics(FORECAST)
    variables = noise_by_step(job.variables, int(first[-1]))
    for batch in plan.member_batches():
        with new_file(target.members(batch_name(batch)), variables, members=len(batch)) as stored:
            stored[MEMBER][:] = np.array(batch)
            for group in dynamics.groups(batch):
                rows = slice(group.start - batch.start, group.stop - batch.start)
                for cycle, (step, stop) in enumerate(pairwise(first), start=1):
                    for at, white in enumerate(dynamics.draw_white_noise(cycle, group, stop - step), step):
                        for name, values in white.items():
                            stored[name][rows, at] = values


def checked_run(job: Job, number: int) -> tuple[Window, np.ndarray, dict[int, str]]:
    """Return the observations of all cycles, their predictions HA in a pass's run, and its lost members."""
    plan, run = job.plan, job.plan.run_of_pass(number)
    cycles = [job.folder.cycle(cycle) for cycle in range(1, plan.clock.cycles + 1)]
    # The cycles have checked the prior's members themselves.
    for cycle in range(1, plan.clock.cycles + 1) if number else ():
        check_members(job, run, cycle)
    if len(lost := lost_in_pass(job.folder, plan, number)) > plan.failures.allowed:
        raise EnkfError(
            f"Members {', '.join(map(str, lost))} failed in {run.title if number else 'the prior'}, and"
            f" failures.allowed is {plan.failures.allowed}.\n{lost[max(lost)]}\nRaise failures.allowed, or"
            f" mend it and run again{'' if number else ' with --redo-from start'}."
        )
    HA = np.concatenate([folder.ensemble(run.name).read_predicted() for folder in cycles])
    return concatenate([screened_window(folder) for folder in cycles]), HA, lost


def misfit(plan: Plan, window: Window, HA: np.ndarray, lost: dict[int, str]) -> dict[str, np.ndarray]:
    """Return the arrays that store the `Misfit` of a run."""
    alive, names = ~np.isin(np.arange(1, plan.members + 1), list(lost)), [each.name for each in plan.sources]
    rmse, members = np.full(len(names), np.nan), np.full((len(names), plan.members), np.nan)
    for number, name in enumerate(names):
        if (rows := (window.source == name) & (window.status <= int(Status.VERIFIED))).any():
            misfits = window.value[rows, None] - HA[rows][:, alive]
            rmse[number] = np.sqrt(np.mean(misfits.mean(axis=1) ** 2))
            members[number, alive] = np.sqrt(np.mean((misfits / window.error[rows, None]) ** 2, axis=0))
    failures = np.array(list(lost), int), np.array(list(lost.values()), str)
    return Misfit(np.array(names, str), rmse, members, *failures).stored()


def _work(
    assimilation: Assimilation,
    members: int,
    analysis: CycleFolder,
    ends: Sequence[EnsembleFolder],
    steps: int,
) -> MemberUpdate:
    """Return the update from one folder to another: of the noise of so many `steps`, or else of the start."""
    weights, files = SmootherWeights.of(assimilation, [analysis], 1.0, members), ends[0].files(members)
    if steps:
        assimilation = replace(assimilation, variables=noise_by_step(assimilation.variables, steps))
    targets = [ends[1].path / Path(file.path).name for file in files]
    return MemberUpdate(assimilation, weights, files, targets, durable=True)


def forget_pass(job: Job, number: int) -> None:
    """Delete the files of a pass that is not the prior or the last, apart from the record of its update."""
    home = PassFolder(job.folder, number)
    for path in (home.path, home.noise.path):
        shutil.rmtree(path, ignore_errors=True)
    if 0 < number < job.plan.passes:
        name = job.plan.run_of_pass(number).name
        for cycle in range(1, job.plan.clock.cycles + 1):
            shutil.rmtree(job.folder.cycle(cycle).ensemble(name).path, ignore_errors=True)
        for path in job.folder.cycle(0).ensemble(name).path.glob("member_*"):
            path.unlink()


@timed
def calibration_update(job: Job, iteration: int) -> None:
    plan, assimilation = job.plan, job.assimilation
    assert plan.smoother
    before, analysis = PassFolder(job.folder, iteration - 1), PassFolder(job.folder, iteration)
    window, HA, lost = checked_run(job, iteration - 1)
    shutil.rmtree(analysis.path, ignore_errors=True)
    replace(window, error=window.error * plan.smoother.alphas[iteration - 1] ** 0.5).write(analysis.window)
    write_arrays(analysis.forecast.predicted(batch_name(range(1, plan.members + 1))), {"predicted": HA.T})
    for member, why in lost.items():
        record_failure(analysis.forecast, member, 0, why)
    # The prior's cycles have checked the observations for outliers. Each pass has random streams of its own.
    at_once = replace(assimilation, settings=replace(assimilation.settings, deferred=False, outliers=None))
    job.scheduler.run(partial(WeightsTask, at_once, None, analysis, -iteration))
    starts = [job.folder.cycle(0).ensemble(plan.run_of_pass(p).start) for p in (iteration - 1, iteration)]
    job.scheduler.run(partial(_work, assimilation, plan.members, analysis, starts, 0))
    if any(variable.is_noise for variable in job.variables):
        if iteration == 1:
            _store_prior_noise(job, before.noise)
        steps = int(first_steps(plan)[-1])
        job.scheduler.run(
            partial(_work, assimilation, plan.members, analysis, [before.noise, analysis.noise], steps)
        )
    # What this update has read stays, since Snakemake would want it again if this job failed.
    if iteration > 1:
        forget_pass(job, iteration - 2)
    write_arrays(analysis.updated, misfit(plan, window, HA, lost))
