"""A module for each rule of the workflow. Start with `cycle.py`, which puts them in order.

A stage is a function from files to files, named as its module and its rule are, and knows nothing of
Snakemake. Each is handed the `Job` below. A member's job must start with NumPy and netCDF4 alone, so what
only some stages need is imported when they ask for it.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property, wraps
from typing import TYPE_CHECKING, Concatenate, ParamSpec, Self

from enkf_tasks.analysis.context import Assimilation
from enkf_tasks.ensemble.members import ONE_THREAD, Access
from enkf_tasks.models import adapter_for
from enkf_tasks.parallel.chunks import threads_within
from enkf_tasks.parallel.graph import Scheduler, Threads
from enkf_tasks.plan import EnsembleRun
from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.markers import MarkerGroup
from enkf_tasks.store.timings import Stopwatch
from enkf_tasks.store.variables import read_variables
from enkf_tasks.store.watched import InputWatch

if TYPE_CHECKING:
    from enkf_tasks.models.dynamics import Dynamics

Arguments = ParamSpec("Arguments")

# Members can be dropped only once their cycle is marked as finished. So with `keep`, at most this many cycles
# wait for their markers.
_MOST_WAITING = 20
# After a stage that takes this many seconds, a look at the user's files costs next to nothing.
_LONG_STAGE = 0.1


class Job:
    """One process at work in a results folder: the plan, and what its stages share.

    `between` is called before each cycle of a long job, and may end the process.
    """

    def __init__(
        self,
        folder: RunFolder,
        threads: int = 1,
        between: Callable[[], None] = lambda: None,
        access: Access = ONE_THREAD,
    ) -> None:
        self.folder, self.threads, self.between = folder, threads, between
        self.plan = folder.read_plan()
        self.variables = read_variables(folder.variables)
        self.assimilation = Assimilation.of(folder, self.plan, self.variables, access)
        self.markers: MarkerGroup | None = None
        self.inputs = InputWatch(folder)
        self.stopwatch = Stopwatch(folder)
        self._dynamics: dict[bool, Dynamics] = {}
        self._until_end = ExitStack()
        self._until_end.callback(self.stopwatch.save)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._until_end.close()

    @cached_property
    def scheduler(self) -> Scheduler:
        """Return what computes the dask graphs: this job's threads, or the cluster that the plan names."""
        if not self.plan.dask:
            return Threads(threads_within(self.plan.memory, self.threads))
        from enkf_tasks.parallel.cluster import Cluster

        return Cluster(self.plan.dask, self.folder, self._until_end)

    def dynamics(self, run: EnsembleRun) -> "Dynamics":
        """Return the model, with its forcing and noise, that carries an ensemble run.

        All runs but the truth share one, and with it any process that the model has started.
        """
        if run.is_truth not in self._dynamics:
            from enkf_tasks.models.dynamics import Dynamics

            plan = self.plan
            model = plan.twin.model if plan.twin and run.is_truth else plan.model
            assert model
            adapter = adapter_for(model, plan.clock, self.variables)
            self._until_end.callback(adapter.close)
            self._dynamics[run.is_truth] = Dynamics(adapter, self.folder, plan, run)
        return self._dynamics[run.is_truth]

    @contextmanager
    def flushing_in_groups(self, then: Callable[[list[str]], None] = lambda _: None) -> Iterator[MarkerGroup]:
        """Within the block, this job flushes the files of several cycles at once, just before their markers.

        `then` is called with the markers that have appeared. A block inside another joins the outer group.
        """
        folder, outer = self.folder, self.markers
        # A cluster's workers flush their own files, since this process cannot do it for another machine.
        self.folder = RunFolder(folder.path, durable=bool(self.plan.dask))
        most = _MOST_WAITING if self.plan.keep.drops else None
        self.markers = outer or MarkerGroup(most, self.inputs.check, then)
        try:
            with self.markers as group:
                yield group
        finally:
            self.folder, self.markers = folder, outer

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        """Add the time that a block takes to the run's record, and stop if a file of the user's has changed.

        A job of many quick cycles looks at those files only before it marks a group of cycles as finished.
        """
        if not self.markers:
            self.inputs.check()
        began = time.perf_counter()
        try:
            yield
        except Exception:
            # If a file has changed, that is what the user must hear of, whatever has then failed.
            self.inputs.check()
            raise
        self.stopwatch.add(stage, seconds := time.perf_counter() - began)
        if not self.markers or seconds > _LONG_STAGE:
            self.inputs.check()


def timed(stage: Callable[Concatenate[Job, Arguments], None]) -> Callable[Concatenate[Job, Arguments], None]:
    """Run a whole stage within `Job.timing`, under its own name."""

    @wraps(stage)
    def measured(job: Job, /, *arguments: Arguments.args, **named: Arguments.kwargs) -> None:
        with job.timing(stage.__name__):
            stage(job, *arguments, **named)

    return measured
