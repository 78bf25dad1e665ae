"""Which cycles of a run are finished and which are still stored, as the names of its files show."""

import os
import re
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

from enkf_tasks.errors import EnkfError
from enkf_tasks.plan import ENSEMBLE_RUNS, Plan

# A marker is the last file that a cycle, or its reanalysis, writes. It shows that the work is finished.
FINISHED = "diagnostics.npz"
REANALYSED = "reanalysis/diagnostics.npz"
# The same for an extended forecast, in its own folder.
ISSUED = "issued.npz"
# This splits a path into the results folder, the cycle's number, and the path within the cycle's folder.
IN_CYCLE = re.compile(r"(.*/|)cycles/(\d{6})/(.+)")
IN_FORECAST = re.compile(r"(.*/|)forecasts/(\d{6})/(.+)")


def names_in(folder: Path | str) -> list[str]:
    """Return the names in a folder, or an empty list if there is no such folder."""
    try:
        return os.listdir(folder)
    except (FileNotFoundError, NotADirectoryError):
        return []


class RunProgress:
    """Tells which cycles of the results folder at `path` are started, and which are finished."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.record = path / "run.json"

    def inside(self, cycle: int, name: str) -> str:
        """Return the path of a cycle's file as text. In loops over all cycles, pathlib would be slow."""
        return f"{self.path}/cycles/{cycle:06d}/{name}"

    def has(self, cycle: int, name: str) -> bool:
        """Tell whether a cycle's folder holds a file with this path."""
        return os.access(self.inside(cycle, name), os.F_OK)

    def started_cycles(self) -> list[int]:
        return sorted(int(name) for name in names_in(self.path / "cycles") if name.isdigit())

    def finished(self, known: int = -1) -> int:
        """Return the last cycle up to which all are finished: 0 for the initial ensemble, and -1 for none.

        The search begins after `known`, a cycle that the caller knows to be finished.
        """
        while self.has(known + 1, FINISHED):
            known += 1
        return known

    def last_marked(self) -> int:
        """Return the last finished cycle, whether or not those before it are finished."""
        return next((cycle for cycle in reversed(self.started_cycles()) if self.has(cycle, FINISHED)), -1)


# `keep` drops a cycle's files in three categories. Before the first file of a category is deleted, an empty
# file named `dropped` is made in the folder that has the category's name. That is how files that were dropped
# are told from files that were lost.

DROPPED = "dropped"
_MEMBER_RUNS = "|".join(run.name for run in ENSEMBLE_RUNS.values() if not run.is_truth)
# Only the next forecast may need the files of `forecast`. The smoother needs those of `analysis` as well, and
# nothing needs those of `reanalysis`.
FILE_CATEGORIES = {
    "forecast": re.compile(rf"({_MEMBER_RUNS})/(member|outputs)_.*|\w+/restart_.*"),
    "analysis": re.compile(
        r"analysis/member_.*|\w+/(predicted_.*|observed\.npz)|\w*weights\.np[yz]|inflation\.npz|update\.json"
    ),
    "reanalysis": re.compile(r"reanalysis/(member|outputs)_.*"),
}


@lru_cache(maxsize=4096)
def category_of(name: str) -> str | None:
    """Return the category of a path within a cycle's folder, or None for a file that is never dropped."""
    return next((category for category, pattern in FILE_CATEGORIES.items() if pattern.fullmatch(name)), None)


def is_dropped(folder: RunProgress, cycle: int, category: str) -> bool:
    """Tell whether `keep` has dropped a category of a cycle's files."""
    return folder.has(cycle, f"{category}/{DROPPED}")


def was_dropped(folder: RunProgress, cycle: int, name: str) -> bool:
    """Tell whether `keep` has dropped the file with this path within a cycle's folder."""
    return bool((category := category_of(name)) and is_dropped(folder, cycle, category))


def still_stored(folder: RunProgress, cycles: Sequence[int], stage: str) -> list[int]:
    """Return those of the cycles in which the members of a stage have not been dropped."""
    category = "forecast" if stage in ENSEMBLE_RUNS else stage
    return [cycle for cycle in cycles if not is_dropped(folder, cycle, category)]


def cycle_time(plan: Plan, cycle: int) -> str:
    """Return the time at which a cycle ends, written as --redo-from takes it."""
    return plan.clock.label(plan.clock.end(cycle)) if cycle else "start"


class NeededCycles:
    """Tells which stored cycles a run needs to go on under the plan `new`.

    The cycles up to `last` were finished under the plan `old`. `first_stale` is the first of them whose
    reanalysis is missing or out of date, or `last + 1` if there is none.
    """

    def __init__(self, folder: RunProgress, old: Plan, new: Plan, last: int) -> None:
        self._folder, self._new = folder, new
        cycles = range(last + 1) if new.smoother else ()
        stale = (
            cycle
            for cycle in cycles
            if old.smoother != new.smoother
            or old.smoothed_until(cycle) != new.smoothed_until(cycle)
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

    def nearest_redoable(self, cycle: int) -> int:
        """Return the last cycle, up to this one, from which the run can be redone."""
        return next((k for k in range(cycle, 1, -1) if self.last_lacking(k - 1) is None), min(cycle, 1))


def redo_advice(folder: RunProgress, plan: Plan, cycle: int) -> str:
    """Return the part of a message that says how to have a cycle computed again."""
    nearest = NeededCycles(folder, plan, plan, cycle - 1).nearest_redoable(cycle)
    which = f"cycle {cycle}" if nearest == cycle else f"cycle {nearest}, the nearest that can be redone"
    return f"give `enkf run` --redo-from {cycle_time(plan, nearest)} ({which})"


def require_redoable(folder: RunProgress, old: Plan, new: Plan, kept: int) -> None:
    """Raise an error if the cycles after `kept`, or the reanalyses that are due, need dropped files."""
    needs = NeededCycles(folder, old, new, kept)
    if (lacking := needs.last_lacking(kept)) is None:
        return
    why, other = f"Going on with cycle {kept + 1}", "choose another `output`"
    if new.smoother and old.smoother != new.smoother:
        why, other = "The changed `smoother`", "put `smoother` back as it was"
    elif (
        needs.first_stale < kept
        and old.smoothed_until(needs.first_stale) == new.smoothed_until(needs.first_stale) <= kept
    ):
        why = f"{folder.inside(needs.first_stale, REANALYSED)} is missing. Making it again"
    nearest, last = needs.nearest_redoable(kept + 1), folder.last_marked()
    everything = NeededCycles(folder, old, new, last)
    later = next((k + 1 for k in range(kept + 1, last) if everything.last_lacking(k) is None), None)
    raise EnkfError(
        f"{why} needs the members of cycle {lacking} ({cycle_time(old, lacking)}), which `keep` has"
        f" dropped from {folder.path}. The nearest cycle that can be redone is {nearest}: give `enkf run`"
        f" --redo-from {cycle_time(old, nearest)}, or {other}."
        + (f" The next one after it is cycle {later} ({cycle_time(old, later)})." if later else "")
    )


def require_start(folder: RunProgress, plan: Plan, cycle: int, stage: str, has_restarts: bool) -> None:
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
    named = " and ".join(f"cycle {k} ({cycle_time(plan, k)})" for k in (earlier, later) if k is not None)
    raise EnkfError(
        f"`keep` has dropped the members of cycle {cycle} ({cycle_time(plan, cycle)}) from {folder.path}."
        f" Start from the nearest that it has kept: {named}."
    )
