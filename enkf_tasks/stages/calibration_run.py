"""The run of one pass of ES-MDA: a batch of the updated members goes through every cycle, with its noise."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from enkf_tasks.ensemble.members import Ensemble
from enkf_tasks.models.adapter import MemberFailure, State
from enkf_tasks.observations.window import Window
from enkf_tasks.plan import FORECAST, EnsembleRun, MemberFile
from enkf_tasks.stages import Job, timed
from enkf_tasks.stages.calibration_update import first_steps, noise_by_step
from enkf_tasks.stages.forecast import Start, run_members
from enkf_tasks.store.folder import MEMBER, batch_name
from enkf_tasks.store.passes import PassFolder


class _OwnStart(Start):
    """What a batch starts a cycle from, wherever the other batches are. A lost member stays lost."""

    def __init__(self, job: Job, run: EnsembleRun, cycle: int, members: range) -> None:
        self._job, self._run, self._cycle, self._before = job, run, cycle, members.start - 1
        self._restarts = job.folder.cycle(cycle - 1).ensemble(run.name)
        self._lost = self._restarts.failed() if cycle > 1 else []
        self.files = [MemberFile(str(self._restarts.members(batch_name(members))), len(members), MEMBER)]
        if cycle == 1:
            self.files, self._before = self._restarts.files(job.plan.members), 0

    def raise_if_lost_earlier(self, member: int) -> None:
        if member in self._lost:
            raise MemberFailure(self._restarts.why_lost(member))

    def restart_files(self, member: int) -> list[Path]:
        if self._cycle == 1:
            return Start(self._job, FORECAST, 1).restart_files(member)
        return self._job.dynamics(self._run).adapter.restart_files(self._restarts, member)

    def read(self, opened: Ensemble, group: range) -> State:
        own = range(group.start - self._before, group.stop - self._before)
        return {variable.name: opened.read(variable, members=own) for variable in self._job.variables}


@timed
def calibration_run(job: Job, iteration: int, members: range) -> None:
    plan, run, first = job.plan, job.plan.run_of_pass(iteration), first_steps(job.plan)
    noise = noise_by_step(job.variables, int(first[-1]))

    def updated_noise(stored: Ensemble, cycle: int, group: range, steps: int) -> Iterator[State]:
        for step in range(first[cycle - 1], first[cycle - 1] + steps):
            blocks = ((each, (slice(step, step + 1), *each.grid.whole[1:])) for each in noise)
            yield {each.name: stored.read(each, block, group)[:, 0] for each, block in blocks}

    job.dynamics(run).adapter.get_ready()
    with Ensemble(PassFolder(job.folder, iteration).noise.files(plan.members) if noise else []) as stored:
        dynamics = job.dynamics(run).with_white_noise(partial(updated_noise, stored))
        for cycle in range(1, plan.clock.cycles + 1):
            folder = job.folder.cycle(cycle)
            if not folder.ensemble(run.name).predicted(batch_name(members)).exists():
                job.between()
                start = _OwnStart(job, run, cycle, members)
                run_members(job, run, cycle, members, Window.read(folder.window), start, dynamics)
