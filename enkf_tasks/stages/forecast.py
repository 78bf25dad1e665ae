"""The forecast of a batch of members over one cycle, and their predictions of its observations."""

import shutil
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from enkf_tasks.ensemble.members import Ensemble, new_members
from enkf_tasks.models.adapter import MemberFailure, State, name_members
from enkf_tasks.models.dynamics import Dynamics, Trajectory
from enkf_tasks.models.failures import (
    Attempts,
    check_failures,
    give_up_blown_up,
    one_by_one,
    store_peaks,
    survivor,
    unknown_peaks,
)
from enkf_tasks.observations.outputs import Unpredicted
from enkf_tasks.observations.window import Window
from enkf_tasks.plan import EnsembleRun
from enkf_tasks.stages import Job, timed
from enkf_tasks.store.atomic import write_arrays
from enkf_tasks.store.folder import UNANALYSED, EnsembleFolder, batch_name, cycle_name
from enkf_tasks.store.outputs import Tables, joined, write_tables
from enkf_tasks.store.reading import read_arrays


@timed
def forecast(job: Job, cycle: int, members: range) -> None:
    window = Window.read(job.folder.cycle(cycle).window)
    # The forecast proper comes after the free run, since its files tell Snakemake that the job is done.
    for run in reversed(job.plan.member_runs(cycle)):
        run_members(job, run, cycle, members, window)


def run_members(
    job: Job,
    run: EnsembleRun,
    cycle: int,
    members: range,
    window: Window,
    start: "Start | None" = None,
    dynamics: Dynamics | None = None,
) -> None:
    """Carry members of an ensemble run through a cycle, and store them and their predictions.

    A member for which the model fails is stored as it began, after a file that says why it was lost. By
    default the `start` and the `dynamics` are the run's usual ones.
    """
    target, batch = job.folder.cycle(cycle).ensemble(run.name), batch_name(members)
    dynamics, start = dynamics or job.dynamics(run), start or Start(job, run, cycle)
    adapter, attempts = dynamics.adapter, Attempts(job.folder, job.plan, target, cycle, members)
    groups = one_by_one(members) if start.lacks_any(members) else dynamics.groups(members)
    predictions, peaks, tables = [], [], list[Tables]()
    adapter.get_ready()
    with (
        Ensemble(start.files) as before,
        new_members(target.members(batch), job.variables, members, target.durable) as store,
    ):
        for group in attempts.each(groups):
            try:
                start.raise_if_lost_earlier(group[0])
                trajectory = start.run(dynamics, start.read(before, group), group, attempts.log(group))
                with adapter.continuing(start.restart_files(group[0]), target, group[0], job.folder):
                    predicted = _predict(job, run, cycle, window, trajectory, group)
                    last, own_peaks = trajectory.finish(), trajectory.peaks
                tables += trajectory.tables
            except MemberFailure as failure:
                if len(group) > 1:
                    attempts.split(group)
                    continue
                attempts.give_up(group[0], failure)
                last, predicted = start.read(before, group), _no_predictions(window)
                own_peaks = unknown_peaks(1, job.variables)
            store(group, last)
            predictions.append(predicted)
            peaks.append(own_peaks)
        store_peaks(np.concatenate(peaks), members, target, cycle, job.plan, job.variables)
        write_tables(target.outputs(batch), tables, target.durable)
    found = {"predicted": np.concatenate(predictions)}
    impact = job.plan.impact if run.analysed and cycle > 1 else None
    if impact and (window.usable & np.isin(window.source, impact.against)).any():
        found[UNANALYSED] = _predict_unanalysed(job, run, cycle, members, window)
    write_arrays(target.predicted(batch), found, target.durable)


def _predict_unanalysed(job: Job, run: EnsembleRun, cycle: int, members: range, window: Window) -> np.ndarray:
    """Return the predictions (member, observation) of the last forecast, run on with no analysis between.

    It has the same noise as the forecast proper. A member that fails here, or that was lost before, is NaN.
    """
    dynamics, start = job.dynamics(run), Start(job, replace(run, analysed=False), cycle)
    target = EnsembleFolder(job.folder.work / cycle_name(cycle) / UNANALYSED, durable=False)
    attempts = Attempts(job.folder, job.plan, target, cycle, members)
    predicted = np.full((len(members), len(window)), np.nan)
    groups = one_by_one(members) if start.lacks_any(members) else dynamics.groups(members)
    dynamics.adapter.get_ready()
    with Ensemble(start.files) as before:
        for group in (each for each in attempts.each(groups) if not start.lacks_any(each)):
            rows = slice(group.start - members.start, group.stop - members.start)
            try:
                trajectory = start.run(dynamics, start.read(before, group), group, attempts.log(group))
                with dynamics.adapter.continuing(start.restart_files(group[0]), target, group[0], job.folder):
                    predicted[rows] = _predict(job, run, cycle, window, trajectory, group)
            except MemberFailure:
                if len(group) > 1:
                    attempts.split(group)
            shutil.rmtree(target.restart(group[0]), ignore_errors=True)
    return predicted


def _no_predictions(window: Window) -> np.ndarray:
    """Return the row that a lost member has among the predictions."""
    return np.where(window.usable, 0.0, np.nan)[None]


def check_members(job: Job, run: EnsembleRun, cycle: int) -> None:
    """Give up the members that blew up in a cycle's forecast, and raise if too many have been lost."""
    target = job.folder.cycle(cycle).ensemble(run.name)
    blown = give_up_blown_up(target, cycle, job.plan, job.variables)
    check_failures(target, cycle, job.plan)
    if not blown:
        return
    start, window = Start(job, run, cycle), Window.read(job.folder.cycle(cycle).window)
    with Ensemble(start.files) as before:
        batches = store_as_begun(job, target, blown, partial(start.read, before))
    for batch in batches:
        stored = read_arrays(path := target.predicted(batch_name(batch)))
        predicted = np.where(np.isin(batch, blown)[:, None], _no_predictions(window), stored["predicted"])
        write_arrays(path, stored | {"predicted": predicted}, target.durable)


def store_as_begun(
    job: Job, target: EnsembleFolder, lost: Sequence[int], began: Callable[[range], State]
) -> list[range]:
    """Store the `lost` members as they `began`, and return the batches whose files that has changed.

    A lost member has no weight in the analysis, but its huge values would cost the others all their digits.
    """
    changed, first = [], 1
    for file in target.files(job.plan.members):
        batch, first = range(first, first + file.count), first + file.count
        if not any(member in batch for member in lost):
            continue
        changed.append(batch)
        with (
            new_members(Path(file.path), job.variables, batch, target.durable) as store,
            Ensemble([file]) as stored,
        ):
            for one, row in zip(one_by_one(batch), one_by_one(range(1, len(batch) + 1)), strict=True):
                if one[0] in lost:
                    store(one, began(one))
                else:
                    store(one, {each.name: stored.read(each, members=row) for each in job.variables})
    return changed


def _predict(
    job: Job, run: EnsembleRun, cycle: int, window: Window, trajectory: Trajectory, group: range
) -> np.ndarray:
    """Return the predictions (member, observation) of a group, from the model's states and its tables."""
    dynamics, operators = job.dynamics(run), job.assimilation.operators
    needed = partial(operators.needs, window)
    with dynamics.adapter.outputs(dynamics.times(cycle), trajectory, needed) as (times, states):
        predicted = operators.predict(window, times, states, len(group))
    add_from_outputs(job, predicted, group, window, cycle, trajectory)
    return predicted


def add_from_outputs(
    job: Job, predicted: np.ndarray, group: range, window: Window, cycle: int, trajectory: Trajectory
) -> None:
    """Fill in the predictions that a model's own tables give. Such a model takes one member at a time."""
    if trajectory.tables:
        try:
            job.assimilation.operators.from_outputs(
                predicted[0], group[0], window, cycle, joined(trajectory.tables)
            )
        except Unpredicted as error:
            raise MemberFailure(
                f"The model failed for {name_members(group)} in cycle {cycle}: {error}"
            ) from None


class Start:
    """What an ensemble run starts a cycle from, allowing for members that the cycle before it lost.

    A lost member has no restart files, and borrows a survivor's. In a run without analyses nothing has
    replaced its state either, so it takes that of the survivor too.
    """

    def __init__(self, job: Job, run: EnsembleRun, cycle: int) -> None:
        self._job, self._run, self._cycle = job, run, cycle
        previous = job.folder.cycle(cycle - 1)
        states, self._restarts = map(previous.ensemble, run.continues(cycle))
        self.files = [previous.truth_file] if run.is_truth else states.files(job.plan.members)
        self._lost = self._restarts.failed()

    def _survivor(self, member: int) -> int:
        return survivor(member, self._lost, self._job.plan.members)

    def lacks_any(self, members: range) -> bool:
        """Tell whether any of these members was lost, and has not been replaced by an analysis."""
        replaced = self._run.analysed and self._cycle > 1
        return not replaced and any(member in members for member in self._lost)

    def raise_if_lost_earlier(self, member: int) -> None:
        """Make a member that failed in the spin-up fail in cycle 1 too, so that its analysis replaces it."""
        if self._cycle == 1 and self._run.analysed and member in self._lost:
            raise MemberFailure(self._restarts.why_lost(member))

    def restart_files(self, member: int) -> list[Path]:
        return self._job.dynamics(self._run).adapter.restart_files(self._restarts, self._survivor(member))

    def run(self, dynamics: Dynamics, state: State, group: range, log: Path) -> Trajectory:
        """Return a group's trajectory from the `state` that `read` gave, with any increment still to add."""
        job, increment = self._job, None
        if self._run.analysed and job.plan.analysis.incremental_steps:
            from enkf_tasks.models.increments import pending_increment

            increment = pending_increment(job.folder, job.plan, job.variables, self._cycle - 1, state, group)
        return dynamics.run(state, group, self._cycle, log, increment)

    def read(self, opened: Ensemble, group: range) -> State:
        """Return the state of a group, from the opened `files`."""
        if self._run.is_truth:
            # The truth is numbered 0, but is the first and only member of its file.
            group = range(1, 2)
        elif not self._run.analysed and group[0] in self._lost:
            stand_in = self._survivor(group[0])
            group = range(stand_in, stand_in + 1)
        return {variable.name: opened.read(variable, members=group) for variable in self._job.variables}
