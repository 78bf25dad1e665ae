"""What a job does between cycles: mark them as finished, smooth, and drop what is no longer needed.

No job drops anything on the strength of the marker that Snakemake expects of it. If the job then failed,
Snakemake could remove that marker, and want the cycle again.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager

from enkf_tasks.plan import Plan
from enkf_tasks.store.damage import IN_CYCLE
from enkf_tasks.store.folder import FINISHED, RunFolder
from enkf_tasks.store.markers import grouped, in_group
from enkf_tasks.store.retention import drop_behind, drop_reanalysed

# With `keep`, the members of so many cycles wait for their markers.
_MOST_WAITING = 20


def run_cycles(
    folder: RunFolder,
    plan: Plan,
    cycles: range,
    run_cycle: Callable[[int], None],
    reanalyse: Callable[[range], None],
    between: Callable[[], None],
) -> None:
    """Each cycle that is not finished, and under a finite lag the reanalyses that they complete."""
    first = cycles.start
    with grouped(_MOST_WAITING if plan.keep.drops else None) as group:
        for cycle in cycles:
            if not folder.has(cycle, FINISHED):
                between()
                run_cycle(cycle)
            if cycle == cycles[-1]:
                group.commit()
            if group.waiting:
                continue
            if plan.smoother and (lag := plan.smoother.lag):
                last = cycle if cycle == plan.clock.cycles else cycle - lag
                reanalyse(range(max(first - lag, 0), last + 1))
            drop_behind(folder, plan, range(first - 1, cycle + (cycle != cycles[-1])))
            first = cycle + 1


def before_finishing(folder: RunFolder, plan: Plan, cycle: int) -> None:
    """For the job that makes one cycle's diagnostics. The rules have it wait for the cycle before."""
    if cycle and not in_group() and folder.has(cycle - 1, FINISHED):
        drop_behind(folder, plan, range(cycle - 1, cycle))


def reanalysing(folder: RunFolder, plan: Plan) -> AbstractContextManager[object]:
    """For a job that makes reanalyses. Nothing is made from their members, so those can go at once."""

    def then(markers: list[str]) -> None:
        drop_reanalysed(folder, plan, [int(match[2]) for match in map(IN_CYCLE.fullmatch, markers) if match])

    return grouped(_MOST_WAITING, then) if plan.keep.drops else grouped()
