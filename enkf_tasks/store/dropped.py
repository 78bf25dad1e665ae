"""What `keep` has dropped from a folder, and what can still be redone without it.

`keep` drops a cycle's files in three categories. Before the first file of a category is deleted, an empty
file named `dropped` is made in the folder that has the category's name. That is how files that were dropped
are told from files that were lost.
"""

import re
from collections.abc import Sequence
from functools import lru_cache

from enkf_tasks.errors import EnkfError
from enkf_tasks.plan import ENSEMBLE_RUNS, Plan
from enkf_tasks.store.progress import REANALYSED, Progress

DROPPED = "dropped"
_MEMBER_RUNS = "|".join(run.name for run in ENSEMBLE_RUNS.values() if not run.is_truth)
# Only the next forecast may need the files of `forecast`. The smoother needs those of `analysis` as well, and
# nothing needs those of `reanalysis`.
FILE_CATEGORIES = {
    "forecast": re.compile(rf"({_MEMBER_RUNS})/member_.*|\w+/restart_.*"),
    "analysis": re.compile(
        r"analysis/member_.*|\w+/(predicted_.*|observed\.npz)|\w*weights\.np[yz]|inflation\.npz|update\.json"
    ),
    "reanalysis": re.compile(r"reanalysis/member_.*"),
}


@lru_cache(maxsize=4096)
def lot_of(name: str) -> str | None:
    """Return the category of a path within a cycle's folder, or None for a file that is never dropped."""
    return next((category for category, pattern in FILE_CATEGORIES.items() if pattern.fullmatch(name)), None)


def is_dropped(folder: Progress, cycle: int, category: str) -> bool:
    """Tell whether `keep` has dropped a category of a cycle's files."""
    return folder.has(cycle, f"{category}/{DROPPED}")


def was_dropped(folder: Progress, cycle: int, name: str) -> bool:
    """Tell whether `keep` has dropped the file with this path within a cycle's folder."""
    return bool((category := lot_of(name)) and is_dropped(folder, cycle, category))


def still_stored(folder: Progress, cycles: Sequence[int], stage: str) -> list[int]:
    """Return those of the cycles in which the members of a stage have not been dropped."""
    category = "forecast" if stage in ENSEMBLE_RUNS else stage
    return [cycle for cycle in cycles if not is_dropped(folder, cycle, category)]


def time_of(plan: Plan, cycle: int) -> str:
    """Return the time at which a cycle ends, written as --redo-from takes it."""
    return plan.clock.label(plan.clock.end(cycle)) if cycle else "start"


class Needs:
    """Tells which stored cycles a run needs to go on under the plan `new`.

    The cycles up to `last` were finished under the plan `old`. `first_stale` is the first of them whose
    reanalysis is missing or out of date, or `last + 1` if there is none.
    """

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
        self.first_stale = next(stale, last + 1)

    def first_needed(self, kept: int) -> int:
        """Return the first cycle whose analysis and weights are needed to go on after the cycle `kept`."""
        plan = self._new
        if not plan.smoother:
            return kept
        # A reanalysis that has used the weights of a later cycle is made again.
        used = kept if kept >= plan.clock.cycles else kept + 1 - (plan.smoother.lag or kept + 1)
        return max(min(self.first_stale, used, kept), 0)

    def last_lacking(self, kept: int) -> int | None:
        """Return the last cycle that is needed to go on after `kept` but has been dropped, or else None."""
        if kept > 0 and is_dropped(self._folder, kept, "forecast"):
            return kept
        cycles = range(kept, max(self.first_needed(kept), 1) - 1, -1)
        return next((cycle for cycle in cycles if is_dropped(self._folder, cycle, "analysis")), None)

    def nearest(self, cycle: int) -> int:
        """Return the last cycle, up to this one, from which the run can be redone."""
        return next((k for k in range(cycle, 1, -1) if self.last_lacking(k - 1) is None), min(cycle, 1))


def redo_advice(folder: Progress, plan: Plan, cycle: int) -> str:
    """Return the part of a message that says how to have a cycle computed again."""
    nearest = Needs(folder, plan, plan, cycle - 1).nearest(cycle)
    which = f"cycle {cycle}" if nearest == cycle else f"cycle {nearest}, the nearest that can be redone"
    return f"give `enkf run` --redo-from {time_of(plan, nearest)} ({which})"


def require_redoable(folder: Progress, old: Plan, new: Plan, kept: int) -> None:
    """Raise an error if the cycles after `kept`, or the reanalyses that are due, need dropped files."""
    needs = Needs(folder, old, new, kept)
    if (lacking := needs.last_lacking(kept)) is None:
        return
    why, other = f"Going on with cycle {kept + 1}", "choose another `output`"
    if new.smoother and old.smoother != new.smoother:
        why, other = "The changed `smoother`", "put `smoother` back as it was"
    elif (
        needs.first_stale < kept
        and old.last_used(needs.first_stale) == new.last_used(needs.first_stale) <= kept
    ):
        why = f"{folder.inside(needs.first_stale, REANALYSED)} is missing. Making it again"
    nearest, last = needs.nearest(kept + 1), folder.last_marked()
    everything = Needs(folder, old, new, last)
    later = next((k + 1 for k in range(kept + 1, last) if everything.last_lacking(k) is None), None)
    raise EnkfError(
        f"{why} needs the members of cycle {lacking} ({time_of(old, lacking)}), which `keep` has"
        f" dropped from {folder.path}. The nearest cycle that can be redone is {nearest}: give `enkf run`"
        f" --redo-from {time_of(old, nearest)}, or {other}."
        + (f" The next one after it is cycle {later} ({time_of(old, later)})." if later else "")
    )


def require_start(folder: Progress, plan: Plan, cycle: int, stage: str, has_restarts: bool) -> None:
    """Raise an error if `keep` has dropped what `from_run` needs to start from this cycle and stage."""
    categories = {stage, "analysis"}
    if has_restarts:
        # The model's restart files are dropped with the forecast.
        categories.add("forecast")

    def whole(k: int) -> bool:
        return not any(is_dropped(folder, k, category) for category in categories)

    if whole(cycle):
        return
    earlier = next(k for k in range(cycle, -1, -1) if whole(k))
    later = next((k for k in range(cycle, folder.finished(0) + 1) if whole(k)), None)
    named = " and ".join(f"cycle {k} ({time_of(plan, k)})" for k in (earlier, later) if k is not None)
    raise EnkfError(
        f"`keep` has dropped the members of cycle {cycle} ({time_of(plan, cycle)}) from {folder.path}."
        f" Start from the nearest that it has kept: {named}."
    )
