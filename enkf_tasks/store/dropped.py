"""What `keep` has dropped from a folder, and what can still be redone without it.

A cycle's files go in three lots. An empty file named `dropped` in a stage's folder, made before the first
file of its lot goes, tells them from files that were lost.
"""

import re
from collections.abc import Sequence
from functools import lru_cache

from enkf_tasks.errors import EnkfError
from enkf_tasks.plan import ENSEMBLE_RUNS, Plan
from enkf_tasks.store.progress import REANALYSED, Progress

DROPPED = "dropped"
_MEMBER_RUNS = "|".join(run.name for run in ENSEMBLE_RUNS.values() if not run.is_truth)
# By the stage whose folder records it: what the next forecast alone may need, what the smoother needs too,
# and what nothing needs.
LOTS = {
    "forecast": re.compile(rf"({_MEMBER_RUNS})/member_.*|\w+/restart_.*"),
    "analysis": re.compile(
        r"analysis/member_.*|\w+/(predicted_.*|observed\.npz)|\w*weights\.np[yz]|inflation\.npz|update\.json"
    ),
    "reanalysis": re.compile(r"reanalysis/member_.*"),
}


@lru_cache(maxsize=4096)
def lot_of(name: str) -> str | None:
    """Of a path within a cycle's folder; None for what is never dropped."""
    return next((lot for lot, pattern in LOTS.items() if pattern.fullmatch(name)), None)


def is_dropped(folder: Progress, cycle: int, lot: str) -> bool:
    return folder.has(cycle, f"{lot}/{DROPPED}")


def was_dropped(folder: Progress, cycle: int, name: str) -> bool:
    return bool((lot := lot_of(name)) and is_dropped(folder, cycle, lot))


def still_stored(folder: Progress, cycles: Sequence[int], stage: str) -> list[int]:
    """Those of the cycles whose members of a stage have not been dropped."""
    lot = "forecast" if stage in ENSEMBLE_RUNS else stage
    return [cycle for cycle in cycles if not is_dropped(folder, cycle, lot)]


def time_of(plan: Plan, cycle: int) -> str:
    """As --redo-from takes it."""
    return plan.clock.label(plan.clock.end(cycle)) if cycle else "start"


class Needs:
    """What it takes to go on under the plan `new` from a cycle that was finished under `old`."""

    def __init__(self, folder: Progress, old: Plan, new: Plan, last: int) -> None:
        self._folder, self._new = folder, new
        cycles = range(last + 1) if new.smoother else ()
        stale = (
            cycle
            for cycle in cycles
            if old.smoother != new.smoother
            or old.last_used(cycle) != new.last_used(cycle)
            or not folder.has(cycle, REANALYSED)
        )
        self.stale = next(stale, last + 1)

    def first(self, kept: int) -> int:
        """The first cycle whose analysis and weights are needed, if those up to `kept` stay."""
        plan = self._new
        if not plan.smoother:
            return kept
        # A reanalysis that has used the weights of a later cycle is made again.
        used = kept if kept >= plan.clock.cycles else kept + 1 - (plan.smoother.lag or kept + 1)
        return max(min(self.stale, used, kept), 0)

    def lacking(self, kept: int) -> int | None:
        """The last cycle that is needed and has been dropped."""
        if kept > 0 and is_dropped(self._folder, kept, "forecast"):
            return kept
        cycles = range(kept, max(self.first(kept), 1) - 1, -1)
        return next((cycle for cycle in cycles if is_dropped(self._folder, cycle, "analysis")), None)

    def nearest(self, cycle: int) -> int:
        """The last cycle up to this one from which the run can be redone."""
        return next((k for k in range(cycle, 1, -1) if self.lacking(k - 1) is None), min(cycle, 1))


def redo_advice(folder: Progress, plan: Plan, cycle: int) -> str:
    """How to have a cycle computed again."""
    nearest = Needs(folder, plan, plan, cycle - 1).nearest(cycle)
    which = f"cycle {nearest}" + ", the nearest that can be redone" * (nearest != cycle)
    return f"give `enkf run` --redo-from {time_of(plan, nearest)} ({which})"


def require_redoable(folder: Progress, old: Plan, new: Plan, kept: int) -> None:
    """Raises if going on from the cycle `kept`, with the reanalyses that are due, needs what was dropped."""
    needs = Needs(folder, old, new, kept)
    if (lacking := needs.lacking(kept)) is None:
        return
    why, other = f"Going on with cycle {kept + 1}", "choose another `output`"
    if new.smoother and old.smoother != new.smoother:
        why, other = "The changed `smoother`", "put `smoother` back as it was"
    elif needs.stale < kept and old.last_used(needs.stale) == new.last_used(needs.stale) <= kept:
        why = f"{folder.inside(needs.stale, REANALYSED)} is missing. Making it again"
    nearest, last = needs.nearest(kept + 1), folder.last_marked()
    everything = Needs(folder, old, new, last)
    later = next((k + 1 for k in range(kept + 1, last) if everything.lacking(k) is None), None)
    raise EnkfError(
        f"{why} needs the members of cycle {lacking} ({time_of(old, lacking)}), which `keep` has dropped from"
        f" {folder.path}. The nearest cycle that can be redone is {nearest}: give `enkf run` --redo-from"
        f" {time_of(old, nearest)}, or {other}."
        + (f" The next one after it is cycle {later} ({time_of(old, later)})." if later else "")
    )


def require_start(folder: Progress, plan: Plan, cycle: int, stage: str = "analysis") -> None:
    """Raises if another run cannot start from the members of this cycle and stage."""
    lots = {stage, "analysis", *(["forecast"] if plan.model and plan.model.command else [])}

    def whole(k: int) -> bool:
        return not any(is_dropped(folder, k, lot) for lot in lots)

    if whole(cycle):
        return
    earlier = next(k for k in range(cycle, -1, -1) if whole(k))
    later = next((k for k in range(cycle, folder.finished(0) + 1) if whole(k)), None)
    named = " and ".join(f"cycle {k} ({time_of(plan, k)})" for k in (earlier, later) if k is not None)
    raise EnkfError(
        f"`keep` has dropped the members of cycle {cycle} ({time_of(plan, cycle)}) from {folder.path}. Start"
        f" from the nearest that it has kept: {named}."
    )
