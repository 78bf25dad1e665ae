"""The initial ensemble."""

import shutil
from collections import deque
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

import numpy as np

from enkf_tasks.ensemble.members import Ensemble, new_members
from enkf_tasks.errors import EnkfError
from enkf_tasks.models.adapter import TRUTH, State
from enkf_tasks.models.command import CommandModel
from enkf_tasks.models.dynamics import Dynamics, spin_up_steps
from enkf_tasks.models.failures import Losses
from enkf_tasks.models.python import PythonModel
from enkf_tasks.plan import FORECAST, Initial
from enkf_tasks.stages import Job, timed
from enkf_tasks.stages.forecast import groups
from enkf_tasks.store.atomic import writing
from enkf_tasks.store.folder import CycleFolder, EnsembleFolder, batch_name
from enkf_tasks.store.origin import Origin


def _taken_over(origin: Origin, initial: Initial, dynamics: Dynamics, members: range) -> State:
    """Every variable that the other run has too."""
    theirs = {variable.name for variable in origin.variables}
    files = origin.members
    if members == TRUTH:
        assert origin.truth
        files, members, theirs = [origin.truth], range(1, 2), theirs - set(initial.new_truth)
    with Ensemble(files) as given:
        return {v.name: given.read(v, members=members) for v in dynamics.variables if v.name in theirs}


def _carry_over(origin: Origin, start: CycleFolder) -> None:
    """What an analysis hands to the next, such as the feedback of the inflation."""
    for path in (path for path in (start.weights, start.inflation) if path.name in origin.files):
        with writing(path) as partial:
            shutil.copyfile(origin.files[path.name], partial)


def _unperturbed(initial: Initial, dynamics: Dynamics, members: range) -> State:
    variables = [variable for variable in dynamics.variables if variable.is_state]
    if initial.members:
        with Ensemble(initial.members) as given:
            return {variable.name: given.read(variable, members=members) for variable in variables}
    if initial.first_guess:
        with Ensemble([initial.first_guess]) as given:
            guess = {variable.name: given.read(variable)[0] for variable in variables}
    else:
        assert isinstance(dynamics.model, PythonModel)
        guess = {name: values for name, (_, values) in dynamics.model.first_guess().items()}
    return {
        variable.name: np.repeat(guess[variable.name][None], len(members), axis=0) for variable in variables
    }


def _carrying(
    target: EnsembleFolder, member: int, initial: Initial, dynamics: Dynamics, origin: Origin | None
) -> AbstractContextManager[object]:
    if not isinstance(dynamics.model, CommandModel):
        return nullcontext()
    if origin:
        return dynamics.model.carrying(origin.restarts(member), target, member)
    given = initial.first_guess or initial.members[member - 1]
    return dynamics.model.carrying([Path(path) for path in given.paths], target, member)


@timed
def initial(job: Job, members: range) -> None:
    make_initial(
        job.folder.cycle(0).ensemble(FORECAST.start), members, job.plan.initial, job.dynamics(FORECAST)
    )


def make_initial(target: EnsembleFolder, members: range, initial: Initial, dynamics: Dynamics) -> None:
    """The user's members, another run's or the first guess, plus smooth random fields, then the spin-up."""
    losses = Losses(target, members, 0, dynamics)
    origin = Origin.kept_in(dynamics.folder) if initial.from_run else None
    if initial.from_run and not origin:
        raise EnkfError(f"{dynamics.folder.path / 'origin'} lacks files. Run again with --redo-from start.")
    if origin and 1 in members:
        _carry_over(origin, dynamics.folder.cycle(0))

    def start(group: range) -> State:
        if origin:
            perturb = () if group == TRUTH else initial.perturb
            return dynamics.start(_taken_over(origin, initial, dynamics, group), group, perturb)
        return dynamics.start(_unperturbed(initial, dynamics, group), group, initial.perturb)

    def spin_up(group: range) -> State:
        state = start(group)
        with _carrying(target, group[0], initial, dynamics, origin):
            if initial.spin_up:
                for cycle, step in spin_up_steps(dynamics.clock, dynamics.step, initial.spin_up):
                    (state,) = deque(dynamics.run(state, group, cycle, losses.log(group), step), maxlen=1)
        return state

    if initial.spin_up:
        dynamics.model.get_ready()
    with new_members(
        target.members(batch_name(members)), dynamics.variables, members, target.durable
    ) as store:
        for group, state in losses.each(groups(members, dynamics), spin_up):
            store(group, state or start(group))
