"""A job of many cycles. It runs the same stages, and between them marks, smooths and drops cycles."""

from collections.abc import Callable, Sequence
from functools import partial

from enkf_tasks.driver.helper_process import Helper, lead
from enkf_tasks.ensemble.templates import template_for
from enkf_tasks.models import adapter_for
from enkf_tasks.stages import Job
from enkf_tasks.stages.cycle import CYCLE, advance, conclude, observe
from enkf_tasks.stages.reanalysis import reanalysis
from enkf_tasks.store.progress import FINISHED
from enkf_tasks.store.retention import drop_behind

Step = Callable[[Job, int], None]

# An ensemble of up to so many values is too small for threads, so the second core gets a helper process.
SMALL_ENSEMBLE = 2**21
# The helper process begins so many cycles before the job comes to them.
_AHEAD, _AHEAD_WITH_KEEP = 50, 4


def _unfinished(job: Job, cycles: range) -> list[int]:
    return [cycle for cycle in cycles if not job.folder.has(cycle, FINISHED)]


def _clear(job: Job, cycle: int) -> None:
    """Discard what an interrupted job left of a cycle. It was never flushed, and may not be whole."""
    if job.folder.has(cycle, ""):
        job.folder.discard(job.folder.cycle(cycle).path)


def _through(job: Job, cycles: range, steps: Sequence[Step]) -> None:
    """Take each unfinished cycle through the steps, and make the lagged reanalyses that become due."""
    plan, first = job.plan, cycles.start
    with job.flushing_in_groups() as markers:
        for cycle in cycles:
            if not job.folder.has(cycle, FINISHED):
                job.between()
                for step in steps:
                    step(job, cycle)
            if cycle == cycles[-1]:
                markers.commit()
            if markers.waiting:
                continue
            if plan.smoother and (lag := plan.smoother.lag):
                last = cycle if cycle == plan.clock.cycles else cycle - lag
                reanalysis(job, range(max(first - lag, 0), last + 1))
            # Nothing is dropped on the strength of the last marker, which Snakemake removes if the job fails.
            drop_behind(job.folder, plan, range(first - 1, cycle if cycle == cycles[-1] else cycle + 1))
            first = cycle + 1


def run_cycles(job: Job, cycles: range, command: Sequence[str] = ()) -> None:
    """`command` starts another job of this run, given its threads and its stage. Without it, none is used."""
    plan, left = job.plan, _unfinished(job, cycles)
    small = plan.members * sum(variable.grid.size for variable in job.variables) <= SMALL_ENSEMBLE
    # A command model is given the job's cores, and a cluster is asked by one process only.
    alone = plan.dask or (plan.model and adapter_for(plan.model, plan.clock).uses_cores)
    if alone or not (command and job.threads > 1 and len(left) > 1 and small):
        _through(job, cycles, (_clear, *CYCLE))
        return

    def advance_unless_replaced(cycle: int) -> None:
        job.between()
        advance(job, cycle)

    with job.flushing_in_groups():
        lead([*command, "1", "helper", f"cycles={cycles[0]}-{cycles[-1]}"], left, advance_unless_replaced)


def _begin(job: Job, cycle: int) -> None:
    _clear(job, cycle)
    observe(job, cycle)


def help_with_cycles(job: Job, cycles: range) -> None:
    """Do all of these cycles but `advance`, which the process that started this one does."""
    # Small member files are read quickly only by a process that has made their template.
    for size in set(map(len, job.plan.member_batches())):
        template_for(tuple(job.variables), ("",), size)
    ahead = _AHEAD_WITH_KEEP if job.plan.keep.drops else _AHEAD
    with job.flushing_in_groups():
        helper = Helper(_unfinished(job, cycles), partial(_begin, job), ahead)
    _through(job, cycles, (lambda _, cycle: helper.wait_for(cycle), conclude))
