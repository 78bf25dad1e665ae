"""The cycle itself: which files and settings each stage is handed.

Each method is one rule of the workflow. Stages are imported when called, because a member job must start
with numpy and netCDF4 alone.
"""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Self

from enkf_tasks.analysis.context import Assimilation
from enkf_tasks.driver.batch import before_finishing, reanalysing, run_cycles
from enkf_tasks.models.failures import check_failures
from enkf_tasks.observations.window import Window
from enkf_tasks.parallel.chunks import BLOCK_VALUES
from enkf_tasks.parallel.graph import Threads, Workers
from enkf_tasks.parallel.memory import threads_within
from enkf_tasks.store.flushing import unflushed
from enkf_tasks.store.folder import FINISHED, RunFolder
from enkf_tasks.store.retention import settle
from enkf_tasks.store.timings import Stopwatch, timed
from enkf_tasks.store.variables import read_variables

if TYPE_CHECKING:
    from enkf_tasks.models.dynamics import Dynamics

# How many cycles a job may run before its follower has come to them.
_AHEAD, _AHEAD_WITH_KEEP = 50, 4


class Stages:
    """`between` is called before each cycle of a long job, and may end the process.

    `job` is the command that starts another job of this run, up to its number of threads.
    """

    def __init__(
        self,
        folder: RunFolder,
        threads: int = 1,
        between: Callable[[], None] = lambda: None,
        job: Sequence[str] = (),
    ) -> None:
        self.folder, self.threads, self.between, self._job = folder, threads, between, job
        self.plan = folder.read_plan()
        self.variables = read_variables(folder.layout)
        self._until_end = ExitStack()
        self.stopwatch = Stopwatch(folder)
        self._until_end.callback(self.stopwatch.save)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._until_end.close()

    def _dynamics(self, of_truth: bool) -> "Dynamics":
        from enkf_tasks.models.command import CommandModel
        from enkf_tasks.models.dynamics import Dynamics
        from enkf_tasks.models.python import PythonModel

        plan = self.plan
        model = plan.twin.model if plan.twin and of_truth else plan.model
        assert model
        adapter = (
            CommandModel(model, plan.clock, self.variables, self.folder)
            if model.command
            else PythonModel(model, plan.clock)
        )
        return Dynamics(adapter, self.folder, plan, self.variables, of_truth)

    @cached_property
    def _member_dynamics(self) -> "Dynamics":
        return self._dynamics(of_truth=False)

    @cached_property
    def _truth_dynamics(self) -> "Dynamics":
        return self._dynamics(of_truth=True)

    @cached_property
    def assimilation(self) -> Assimilation:
        return Assimilation.of(self.folder, self.plan, self.variables)

    @cached_property
    def workers(self) -> Workers:
        if not self.plan.dask:
            return Threads(threads_within(self.plan.memory, self.threads))
        from enkf_tasks.parallel.cluster import Cluster

        return Cluster(self.plan.dask, self.folder, self._until_end)

    @timed
    def initial(self, members: range) -> None:
        from enkf_tasks.stages.initial import make_initial

        make_initial(self.folder.cycle(0).analysis, members, self.plan.initial, self._member_dynamics)

    @timed
    def truth(self, cycle: int) -> None:
        from enkf_tasks.stages.truth import make_truth, run_truth

        assert self.plan.twin
        if cycle == 0:
            make_truth(self.folder.cycle(0), self.plan.twin.initial, self._truth_dynamics)
        else:
            run_truth(
                self.folder.cycle(cycle - 1),
                self.folder.cycle(cycle),
                cycle,
                self._truth_dynamics,
                self.assimilation,
            )

    @timed
    def forecast(self, cycle: int, members: range) -> None:
        from enkf_tasks.stages.forecast import Start, forecast

        previous, folder = self.folder.cycle(cycle - 1), self.folder.cycle(cycle)
        window, size = Window.read(folder.window), self.plan.members
        runs = {folder.forecast: (previous.analysis, previous.forecast)}
        if self.plan.free_run:
            runs = {folder.free_run: (previous.free_run, previous.free_run)} | runs
        for target, before in runs.items():
            state, restarts = before if cycle > 1 else (previous.analysis, previous.analysis)
            start = Start(state.files(size), restarts)
            forecast(
                start, target, members, cycle, window, self._member_dynamics, self.assimilation.operators
            )

    @timed
    def weights(self, cycle: int) -> None:
        from enkf_tasks.stages.weights import Weighing

        previous, folder = self.folder.cycle(cycle - 1), self.folder.cycle(cycle)
        check_failures(folder.forecast, cycle, self.plan)
        carried = cycle > 1 or previous.weights.exists()
        self.workers.run(partial(Weighing, self.assimilation, previous if carried else None, folder, cycle))

    @timed
    def inflation(self, cycle: int) -> None:
        from enkf_tasks.stages.inflation import estimate_inflation

        previous, folder = self.folder.cycle(cycle - 1), self.folder.cycle(cycle)
        estimate_inflation(
            previous,
            folder,
            self.plan.initial.cycles_before + cycle,
            self.plan.analysis.inflation,
            self.plan.members,
            self.plan.seed,
            self.threads,
        )

    @timed
    def update(self, cycle: int) -> None:
        from enkf_tasks.stages.update import update_members

        folder = self.folder.cycle(cycle)
        files = folder.forecast.files(self.plan.members)
        targets = [folder.analysis.path / Path(file.path).name for file in files]
        update_members(self.assimilation, files, targets, folder, self.workers)

    @timed
    def diagnostics(self, cycle: int) -> None:
        from enkf_tasks.stages.diagnostics import diagnose, observation_statistics

        folder, plan = self.folder.cycle(cycle), self.plan
        before_finishing(self.folder, plan, cycle)
        stages, found = {"analysis": folder.analysis}, {}
        if cycle:
            stages |= {"forecast": folder.forecast} | ({"free_run": folder.free_run} if plan.free_run else {})
            found = observation_statistics(folder, self.assimilation, plan.free_run)
        else:
            check_failures(folder.analysis, 0, plan)
        diagnose(folder, stages, found, self.variables, plan.members, bool(plan.twin))

    def _begin(self, cycle: int) -> None:
        if self.folder.has(cycle, ""):
            # Files of an interrupted group were never flushed, and may not be whole.
            self.folder.discard(self.folder.cycle(cycle).path)
        if self.plan.twin:
            self.truth(cycle)

    def _advance(self, cycle: int) -> None:
        self.between()
        for members in self.plan.member_batches():
            self.forecast(cycle, members)
        self.weights(cycle)
        self.inflation(cycle)
        self.update(cycle)

    def _through(self, cycles: range, *steps: Callable[[int], None]) -> None:
        def run_cycle(cycle: int) -> None:
            for step in (*steps, self.diagnostics):
                step(cycle)

        run_cycles(self.folder, self.plan, cycles, run_cycle, self.reanalysis, self.between)

    def _unfinished(self, cycles: range) -> list[int]:
        return [cycle for cycle in cycles if not self.folder.has(cycle, FINISHED)]

    def cycles(self, cycles: range) -> None:
        """Many cycles in one job, through the same stages and files, and the reanalyses they complete."""
        plan, left = self.plan, self._unfinished(cycles)
        small = plan.members * sum(variable.grid.size for variable in self.variables) <= BLOCK_VALUES
        # A command is given the job's cores, and a cluster is asked by one process.
        alone = plan.dask or (plan.model and plan.model.command)
        if alone or not (self._job and self.threads > 1 and len(left) > 1 and small):
            return self._through(cycles, self._begin, self._advance)
        from enkf_tasks.driver.helper_process import lead

        with unflushed():
            lead([*self._job, "1", "follow", f"cycles={cycles[0]}-{cycles[-1]}"], left, self._advance)

    def follow(self, cycles: range) -> None:
        """The second process of `cycles`, and no rule."""
        from enkf_tasks.driver.helper_process import Follower
        from enkf_tasks.ensemble.templates import template_for

        # Small member files are read quickly only by a process that has made their kind.
        for size in set(map(len, self.plan.member_batches())):
            template_for(tuple(self.variables), ("",), size)
        with unflushed():
            ahead = _AHEAD_WITH_KEEP if self.plan.keep.drops else _AHEAD
            follower = Follower(self._unfinished(cycles), self._begin, ahead)
        self._through(cycles, follower.wait_for)

    @timed
    def reanalysis(self, cycles: range) -> None:
        from enkf_tasks.stages.reanalysis import Archive, reanalyse

        assert self.plan.smoother
        archive = Archive(self.assimilation, self.plan.members, bool(self.plan.twin))
        with reanalysing(self.folder, self.plan):
            reanalyse(archive, cycles, self.plan.smoother, self.workers, self.between)

    def report(self) -> None:
        from enkf_tasks.stages.report import make_report

        settle(self.folder, self.plan)
        if self.plan.model and self.plan.model.command:
            from enkf_tasks.stages.report import write_analysed_restarts

            last = self.folder.cycle(self.plan.clock.cycles)
            write_analysed_restarts(last, self.plan.model.command, self.variables, self.plan.members)
        self.stopwatch.save()
        make_report(self.folder)
