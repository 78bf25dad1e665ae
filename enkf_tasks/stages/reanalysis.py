"""The reanalysis stage: a smoother over the stored analyses and weights. It runs no model.

Each kind of smoother is a function that yields the cycles to smooth. With each cycle it gives the folders
whose weights act on it, and the decay of those weights. One routine then applies them.
"""

import shutil
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from enkf_tasks.analysis.apply import MemberUpdate
from enkf_tasks.analysis.context import Assimilation
from enkf_tasks.analysis.distribution import store_distribution
from enkf_tasks.analysis.filter import FilterWeights
from enkf_tasks.analysis.innovation_statistics import screened_window, summarise_predictions
from enkf_tasks.analysis.output_statistics import store_predictions
from enkf_tasks.analysis.predictions import analysed_predictions, change_predictions
from enkf_tasks.analysis.smoother import RunningProduct, SmootherWeights
from enkf_tasks.analysis.state_statistics import summarise_state
from enkf_tasks.analysis.weights_task import WeightsTask
from enkf_tasks.models.failures import remove_peaks
from enkf_tasks.observations.window import concatenate
from enkf_tasks.plan import MemberFile, Smoother
from enkf_tasks.stages import Job, timed
from enkf_tasks.stages.calibration_update import checked_run, forget_pass, misfit
from enkf_tasks.store.atomic import flushing_meanwhile, list_tree, write_arrays
from enkf_tasks.store.folder import CycleFolder, batch_name
from enkf_tasks.store.markers import mark_finished
from enkf_tasks.store.progress import IN_CYCLE
from enkf_tasks.store.retention import drop_reanalysed

Smoothing = tuple[int, Sequence[CycleFolder], float]

# An ensemble of more values than this is flushed to the disk while its statistics are computed.
FLUSH_EARLY = 2**21


def _lagged(job: Job, cycles: range, smoother: Smoother) -> Iterator[Smoothing]:
    """The EnKS with a lag takes the weights of the next few cycles."""
    for cycle in cycles:
        ahead = range(cycle + 1, job.plan.smoothed_until(cycle) + 1)
        yield cycle, [job.folder.cycle(k) for k in ahead], smoother.decay


def _all_later(job: Job, cycles: range, smoother: Smoother) -> Iterator[Smoothing]:
    """The EnKS over all later cycles goes backwards with a running product, so its cost grows linearly."""
    last, after = job.plan.clock.cycles, None
    yield last, [], 1.0
    for cycle in range(last - 1, cycles.start - 1, -1):
        first, product = job.folder.cycle(cycle + 1), _in_scratch(job, cycle % 2)
        job.scheduler.run(
            partial(RunningProduct, job.assimilation, job.plan.members, first, after, product, smoother.decay)
        )
        yield cycle, [product], 1.0
        after = product


def _ensemble_smoother(job: Job, cycles: range, smoother: Smoother) -> Iterator[Smoothing]:
    """The ES has one X5, from the observations of all cycles, for every cycle of its free run."""
    whole, assimilation = _in_scratch(job, "all"), job.assimilation
    job.scheduler.call(partial(_gather_observations, assimilation, job.plan.members, whole))
    # Each cycle has checked its own observations for outliers.
    at_once = replace(assimilation, settings=replace(assimilation.settings, deferred=False, outliers=None))
    job.scheduler.run(partial(WeightsTask, at_once, None, whole, 0))
    for cycle in range(job.plan.clock.cycles, cycles.start - 1, -1):
        yield cycle, [whole], 1.0


def _in_scratch(job: Job, name: int | str) -> CycleFolder:
    return CycleFolder(job.folder.scratch, name, job.folder.durable)


def _gather_observations(assimilation: Assimilation, members: int, whole: CycleFolder) -> None:
    """Store the observations of all cycles, with their predictions, as if they were those of one."""
    folders = [assimilation.folder.cycle(cycle) for cycle in range(1, assimilation.clock.cycles + 1)]
    concatenate([screened_window(folder) for folder in folders]).write(whole.window, whole.durable)
    predicted = np.concatenate([folder.forecast.read_predicted() for folder in folders])
    path = whole.forecast.predicted(batch_name(range(1, members + 1)))
    write_arrays(path, {"predicted": predicted.T}, whole.durable)


def smoothing_work(
    assimilation: Assimilation, members: int, folder: CycleFolder, ahead: Sequence[CycleFolder], decay: float
) -> MemberUpdate:
    """Return the work that turns a cycle's analysis into its reanalysis, with the weights `ahead`."""
    files = folder.analysis.files(members)
    targets = [folder.reanalysis.path / Path(file.path).name for file in files]
    weights = SmootherWeights.of(assimilation, ahead, decay, members)
    return MemberUpdate(assimilation, weights, files, targets, folder.durable)


def _statistics(
    assimilation: Assimilation,
    members: int,
    folder: CycleFolder,
    ahead: Sequence[CycleFolder],
    decay: float,
    truth: MemberFile | None,
    threads: int,
) -> dict[str, np.ndarray]:
    """Return the statistics of a cycle's reanalysis, under their stored names."""
    variables = assimilation.variables
    found = summarise_state("reanalysis", folder.reanalysis, members, variables, truth, threads)
    if folder.number == 0:
        return found
    window, later = screened_window(folder), SmootherWeights.of(assimilation, ahead, decay, members)
    HA, update = folder.forecast.read_predicted(), FilterWeights.of(assimilation, folder, members)
    HA = analysed_predictions(folder, HA, window, update, assimilation, threads)
    HA = change_predictions(
        HA, window, assimilation, later.places.local, lambda v, A, locate: A @ later.at(locate, v), threads
    )
    return found | summarise_predictions("reanalysis", HA, window)


def _smooth(job: Job, cycle: int, ahead: Sequence[CycleFolder], decay: float) -> None:
    folder, members, scheduler = job.folder.cycle(cycle), job.plan.members, job.scheduler
    given = (job.assimilation, members, folder, ahead, decay)
    scheduler.run(partial(smoothing_work, *given))
    large = members * sum(variable.grid.size for variable in job.variables) > FLUSH_EARLY
    truth = folder.truth_file if job.plan.twin else None
    with flushing_meanwhile(list_tree(str(folder.reanalysis.path))[0]) if large else nullcontext():
        found = scheduler.call(partial(_statistics, *given, truth, scheduler.threads))
    store_distribution(folder.reanalysis, job.plan.product, job.variables, members)
    mark_finished(folder.reanalysed, found, job.markers)


def _posterior(job: Job) -> None:
    """Mark the last run of a calibration as the reanalysis. Cycle 0 comes last, and has the final misfit."""
    plan, (window, HA, lost) = job.plan, checked_run(job, job.plan.passes)
    for number in range(plan.passes + 1):
        forget_pass(job, number)
    for folder in map(job.folder.cycle, range(plan.clock.cycles, -1, -1)):
        if folder.reanalysed.exists():
            continue
        job.between()
        truth, members = folder.truth_file if plan.twin else None, folder.reanalysis
        found = summarise_state("reanalysis", members, plan.members, job.variables, truth, job.threads)
        if folder.number:
            alive = np.delete(members.read_predicted(), np.array(members.failed(), int) - 1, axis=1)
            found |= summarise_predictions("reanalysis", alive, screened_window(folder))
        else:
            found |= misfit(plan, window, HA, lost)
        store_distribution(members, plan.product, job.variables, plan.members)
        store_predictions(members, plan)
        remove_peaks(members)
        mark_finished(folder.reanalysed, found, job.markers)


@timed
def reanalysis(job: Job, cycles: range) -> None:
    """Make each reanalysis of these cycles that does not exist yet."""
    plan, smoother = job.plan, job.plan.smoother
    assert smoother
    kind = _ensemble_smoother if plan.ensemble_smoother else _lagged if smoother.lag else _all_later

    def drop(markers: list[str]) -> None:
        # Nothing is made from a reanalysis' members, so those that `keep` does not list are deleted.
        if plan.keep.drops:
            drop_reanalysed(job.folder, plan, [int(at[2]) for at in map(IN_CYCLE.fullmatch, markers) if at])

    with job.flushing_in_groups(drop):
        if plan.passes:
            _posterior(job)
            return
        for cycle, ahead, decay in kind(job, cycles, smoother):
            job.between()
            if not job.folder.cycle(cycle).reanalysed.exists():
                _smooth(job, cycle, ahead, decay)
    if not smoother.lag:
        scratch = _in_scratch(job, 0)
        for path in (scratch.path, scratch.window):
            shutil.rmtree(path.parent, ignore_errors=True)
