"""The initial ensemble: the user's members, another run's or a first guess, perturbed and then spun up."""

import shutil

import numpy as np

from enkf_tasks.ensemble.members import Ensemble, new_members
from enkf_tasks.errors import EnkfError
from enkf_tasks.models.adapter import MemberFailure, State
from enkf_tasks.models.failures import Attempts, check_failures, give_up_blown_up, store_peaks, unknown_peaks
from enkf_tasks.plan import FORECAST, EnsembleRun, Initial
from enkf_tasks.stages import Job, timed
from enkf_tasks.stages.forecast import store_as_begun
from enkf_tasks.store.atomic import writing
from enkf_tasks.store.folder import CycleFolder, batch_name
from enkf_tasks.store.origin import Origin


@timed
def initial(job: Job, members: range) -> None:
    start_members(job, FORECAST, members, job.plan.initial)


def start_members(job: Job, run: EnsembleRun, members: range, initial: Initial) -> None:
    """Store the members from which an ensemble run starts. One whose spin-up fails is stored as it began."""
    folder, dynamics = job.folder.cycle(0), job.dynamics(run)
    target, adapter = folder.ensemble(run.start), dynamics.adapter
    attempts = Attempts(job.folder, job.plan, target, 0, members)
    origin = Origin.kept_in(job.folder) if initial.from_run else None
    if initial.from_run and not origin:
        raise EnkfError(f"{job.folder.origin} lacks files. Run again with --redo-from start.")
    if origin and 1 in members:
        _copy_last_analysis(origin, folder)
    if initial.spin_up:
        adapter.get_ready()
    peaks = unknown_peaks(len(members), job.variables)
    with new_members(target.members(batch_name(members)), job.variables, members, target.durable) as store:
        for group in attempts.each(dynamics.groups(members)):
            state = _first_state(job, run, group, initial, origin)
            restarts = adapter.first_restart_files(initial, origin, group[0])
            try:
                with adapter.continuing(restarts, target, group[0], job.folder):
                    if initial.spin_up:
                        trajectory = dynamics.spin_up(state, group, initial.spin_up, attempts.log(group))
                        state = trajectory.finish()
                        peaks[group.start - members.start : group.stop - members.start] = trajectory.peaks
            except MemberFailure as failure:
                if len(group) > 1:
                    attempts.split(group)
                    continue
                attempts.give_up(group[0], failure)
            store(group, state)
        # This comes before the members' file appears, which tells Snakemake that the job is done.
        if initial.spin_up:
            store_peaks(peaks, members, target, 0, job.plan, job.variables)


def check_spin_up(job: Job) -> None:
    """Give up the members that blew up in the spin-up, and raise if too many have been lost."""
    plan, target = job.plan, job.folder.cycle(0).analysis
    blown = give_up_blown_up(target, 0, plan, job.variables)
    check_failures(target, 0, plan)
    if blown:
        origin = Origin.kept_in(job.folder) if plan.initial.from_run else None
        store_as_begun(job, target, blown, lambda one: _first_state(job, FORECAST, one, plan.initial, origin))


def _copy_last_analysis(origin: Origin, start: CycleFolder) -> None:
    """Copy what one analysis hands to the next, such as the adaptive inflation, from the other run."""
    for path in (start.statuses_and_places, start.inflation):
        if path.name in origin.files:
            with writing(path) as partial:
                shutil.copyfile(origin.files[path.name], partial)


def _first_state(job: Job, run: EnsembleRun, group: range, initial: Initial, origin: Origin | None) -> State:
    """Return the state of a group before the spin-up. A truth that continues another is not perturbed."""
    if origin:
        given = _read_other_run(job, run, group, initial, origin)
    else:
        given = _read_unperturbed(job, run, group, initial)
    return job.dynamics(run).start(given, group, () if origin and run.is_truth else initial.perturb)


def _read_other_run(job: Job, run: EnsembleRun, group: range, initial: Initial, origin: Origin) -> State:
    """Return every variable that the other run has too, except parameters that get a new true value."""
    files, shared = origin.members, {variable.name for variable in origin.variables}
    if run.is_truth:
        assert origin.truth
        files, group, shared = [origin.truth], range(1, 2), shared - set(initial.new_truth)
    with Ensemble(files) as given:
        return {v.name: given.read(v, members=group) for v in job.variables if v.name in shared}


def _read_unperturbed(job: Job, run: EnsembleRun, group: range, initial: Initial) -> State:
    """Return the state variables of the user's members, or else the first guess once for each member."""
    variables = [variable for variable in job.variables if variable.is_state]
    if not variables:
        return {}
    if initial.members:
        with Ensemble(initial.members) as given:
            return {variable.name: given.read(variable, members=group) for variable in variables}
    if initial.first_guess:
        with Ensemble([initial.first_guess]) as given:
            guess = {variable.name: given.read(variable)[0] for variable in variables}
    else:
        guess = {name: values for name, (_, values) in job.dynamics(run).adapter.first_guess().items()}
    return {
        variable.name: np.repeat(guess[variable.name][None], len(group), axis=0) for variable in variables
    }
