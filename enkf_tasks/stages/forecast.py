"""The forecast of a batch of members over one cycle, and their predictions of its observations."""

from functools import partial
from pathlib import Path

import numpy as np

from enkf_tasks.ensemble.members import Ensemble, new_members
from enkf_tasks.models.adapter import MemberFailure, State
from enkf_tasks.models.dynamics import Trajectory
from enkf_tasks.models.failures import Attempts, one_by_one, survivor
from enkf_tasks.observations.window import Window
from enkf_tasks.plan import EnsembleRun
from enkf_tasks.stages import Job, timed
from enkf_tasks.store.atomic import write_arrays
from enkf_tasks.store.folder import batch_name


@timed
def forecast(job: Job, cycle: int, members: range) -> None:
    window = Window.read(job.folder.cycle(cycle).window)
    # The forecast proper comes after the free run, since its files tell Snakemake that the job is done.
    for run in reversed(job.plan.member_runs(cycle)):
        run_members(job, run, cycle, members, window)


def run_members(job: Job, run: EnsembleRun, cycle: int, members: range, window: Window) -> None:
    """Carry members of an ensemble run through a cycle, and store them and their predictions.

    A member for which the model fails is stored as it began, after a file that says why it was lost.
    """
    target, batch = job.folder.cycle(cycle).ensemble(run.name), batch_name(members)
    dynamics, start = job.dynamics(run), _Start(job, run, cycle)
    adapter, attempts = dynamics.adapter, Attempts(job.folder, job.plan, target, cycle, members)
    groups = one_by_one(members) if start.lacks_any(members) else dynamics.groups(members)
    predictions = []
    adapter.get_ready()
    with (
        Ensemble(start.files) as before,
        new_members(target.members(batch), job.variables, members, target.durable) as store,
    ):
        for group in attempts.each(groups):
            try:
                start.raise_if_lost_in_spin_up(group[0])
                trajectory = dynamics.run(start.read(before, group), group, cycle, attempts.log(group))
                with adapter.continuing(start.restart_files(group[0]), target, group[0], job.folder):
                    predicted = _predict(job, run, cycle, window, trajectory, len(group))
                    last = trajectory.finish()
            except MemberFailure as failure:
                if len(group) > 1:
                    attempts.split(group)
                    continue
                attempts.give_up(group[0], failure)
                last, predicted = start.read(before, group), np.where(window.usable, 0.0, np.nan)[None]
            store(group, last)
            predictions.append(predicted)
    write_arrays(target.predicted(batch), {"predicted": np.concatenate(predictions)}, target.durable)


def _predict(
    job: Job, run: EnsembleRun, cycle: int, window: Window, trajectory: Trajectory, count: int
) -> np.ndarray:
    """Return the predictions (member, observation) of `count` members, from the model's outputs."""
    dynamics, operators = job.dynamics(run), job.assimilation.operators
    needed = partial(operators.needs, window)
    with dynamics.adapter.outputs(dynamics.times(cycle), trajectory, needed) as (times, states):
        predictor = operators.predictor(window, times, count)
        for step, state in enumerate(states):
            predictor.see(step, state)
    return predictor.predicted


class _Start:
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

    def raise_if_lost_in_spin_up(self, member: int) -> None:
        """Make a member that failed in the spin-up fail in cycle 1 too, so that its analysis replaces it."""
        if self._cycle == 1 and self._run.analysed and member in self._lost:
            raise MemberFailure(self._restarts.why_lost(member))

    def restart_files(self, member: int) -> list[Path]:
        return self._job.dynamics(self._run).adapter.restart_files(self._restarts, self._survivor(member))

    def read(self, opened: Ensemble, group: range) -> State:
        """Return the state of a group, from the opened `files`."""
        if self._run.is_truth:
            # The truth is numbered 0, but is the first and only member of its file.
            group = range(1, 2)
        elif not self._run.analysed and group[0] in self._lost:
            stand_in = self._survivor(group[0])
            group = range(stand_in, stand_in + 1)
        return {variable.name: opened.read(variable, members=group) for variable in self._job.variables}
