"""The forecast of a batch of members over one cycle, with what they predict for the observations."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

import numpy as np

from enkf_tasks.ensemble.members import Ensemble, new_members
from enkf_tasks.models.adapter import MemberFailure, State
from enkf_tasks.models.command import CommandModel
from enkf_tasks.models.dynamics import Dynamics
from enkf_tasks.models.failures import Losses, survivor
from enkf_tasks.models.history import replay
from enkf_tasks.observations.window import Window
from enkf_tasks.parallel.chunks import member_groups
from enkf_tasks.plan import EnsembleRun
from enkf_tasks.stages import Job, timed
from enkf_tasks.store.atomic import write_arrays
from enkf_tasks.store.folder import batch_name


def groups(members: range, dynamics: Dynamics, special: Sequence[int] = ()) -> list[range]:
    """The members that go through the model together. If any is `special`, each goes alone."""
    if dynamics.model.reads_files or any(member in members for member in special):
        return [range(member, member + 1) for member in members]
    return member_groups(members, dynamics.cells)


@timed
def forecast(job: Job, cycle: int, members: range) -> None:
    window = Window.read(job.folder.cycle(cycle).window)
    # The forecast comes last, since its files tell Snakemake that the job is done.
    for run in reversed(job.plan.member_runs(cycle)):
        run_members(job, run, cycle, members, window)


def run_members(job: Job, run: EnsembleRun, cycle: int, members: range, window: Window) -> None:
    """Writes why any member was lost, the member file, then the predictions. A lost one stays as it began."""
    previous, target = job.folder.cycle(cycle - 1), job.folder.cycle(cycle).ensemble(run.name)
    states, restarts_from = map(previous.ensemble, run.continues(cycle))
    files = [previous.truth_file] if run.is_truth else states.files(job.plan.members)
    dynamics, operators = job.dynamics(run), job.assimilation.operators
    variables, model, batch = dynamics.variables, dynamics.model, batch_name(members)
    steps = dynamics.clock.steps(cycle, dynamics.step)

    def observe(times: np.ndarray, states: Iterable[State], group: range) -> tuple[State, np.ndarray]:
        predictor = operators.predictor(window, times, len(group))
        for step, state in enumerate(states):
            predictor.see(step, state)
        return state, predictor.predicted

    def advance(states: Iterator[State], group: range) -> tuple[State, np.ndarray]:
        if not isinstance(model, CommandModel):
            return observe(steps, states, group)
        restarts = model.restarts(restarts_from, survivor(group[0], gone, size))
        with model.carrying(restarts, target, group[0]) as passage:
            if not model.command.history:
                return observe(steps, states, group)
            needed, seen = operators.needs(window), []
            for state in states:
                seen.append({variable.name: state[variable.name] for variable in needed})
            with replay(
                passage.histories, steps, seen, needed, model.command.restart, dynamics.clock
            ) as records:
                return state, observe(*records, group)[1]

    losses = Losses(target, members, cycle, dynamics)
    gone = restarts_from.failed()
    # No analysis replaces what the free run has lost, so there a survivor does.
    unanalysed = not run.analysed
    size = sum(file.count for file in files)
    predictions = []
    model.get_ready()
    with (
        Ensemble(files) as before,
        new_members(target.members(batch), variables, members, target.durable) as store,
    ):

        def read(group: range) -> State:
            # The truth is numbered 0, and is the first and only member of its file.
            stored_as = range(max(group.start, 1), max(group.stop, 2))
            if unanalysed and group[0] in gone:
                stored_as = range(donor := survivor(group[0], gone, size), donor + 1)
            return {variable.name: before.read(variable, members=stored_as) for variable in variables}

        def attempt(group: range) -> tuple[State, np.ndarray]:
            if cycle == 1 and group[0] in gone and not unanalysed:
                raise MemberFailure(restarts_from.why_lost(group[0]))
            first = read(group)
            return advance(chain([first], dynamics.run(first, group, cycle, losses.log(group))), group)

        for group, result in losses.each(
            groups(members, dynamics, gone * (unanalysed or cycle == 1)), attempt
        ):
            last, predicted = result or (read(group), np.where(window.usable, 0.0, np.nan)[None])
            store(group, last)
            predictions.append(predicted)
    write_arrays(target.predicted(batch), {"predicted": np.concatenate(predictions)}, target.durable)
