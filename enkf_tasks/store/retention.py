"""Dropping the member files that `keep` does not ask for, once nothing needs them."""

import math
import os
import shutil
from collections.abc import Iterable, Iterator

from enkf_tasks.plan import Plan
from enkf_tasks.store.dropped import DROPPED, LOTS
from enkf_tasks.store.flushing import flush_all
from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.markers import reveal, waiting_name
from enkf_tasks.store.progress import FINISHED, REANALYSED, names_in


def cycles_needed(plan: Plan) -> int | None:
    """How many cycles, up to and with the last, must have their analysis for a run to go on; None for all."""
    return plan.smoother.lag if plan.smoother else 1


def _spare(folder: RunFolder, plan: Plan, cycles: range, finished: int) -> Iterator[tuple[int, list[str]]]:
    """Each cycle with the lots that can go."""
    lag, unsmoothed = cycles_needed(plan), -math.inf
    # A cycle's weights enter the reanalyses of the `lag` cycles before it.
    for cycle in range(max(cycles.start - (lag or 0), 0), cycles.stop):
        smoothed = not plan.smoother or folder.has(cycle, REANALYSED)
        unsmoothed = unsmoothed if smoothed else cycle
        if cycle not in cycles or cycle >= finished or plan.keep.holds(cycle):
            continue
        lots = ["forecast", *(["reanalysis"] if plan.smoother and smoothed else [])]
        if lag and unsmoothed < cycle - lag and cycle <= finished - lag and not plan.keep.holds(cycle, lag):
            lots.append("analysis")
        yield cycle, lots


def _drop(folder: RunFolder, spare: Iterable[tuple[int, list[str]]]) -> None:
    doomed, notes = [], []
    for cycle, lots in spare:
        path = folder.inside(cycle, "")
        names = names_in(path)
        names += [f"{stage}/{name}" for stage in names if "." not in stage for name in names_in(path + stage)]
        for lot in lots:
            going = [path + name for name in filter(LOTS[lot].fullmatch, names)]
            doomed += going
            if going or f"{lot}/{DROPPED}" not in names:
                os.close(os.open(note := f"{path}{lot}/{DROPPED}", os.O_WRONLY | os.O_CREAT, 0o666))
                notes += [note, path + lot]
    flush_all(notes)
    for path in doomed:
        try:
            shutil.rmtree(path) if os.path.basename(path).startswith("restart_") else os.unlink(path)
        except FileNotFoundError:
            # Another job was quicker.
            continue


def drop_behind(folder: RunFolder, plan: Plan, newly: range) -> None:
    """Drop what finishing these cycles, and all before them, has made needless."""
    if plan.keep.drops and newly:
        cycles = range(max(newly.start - (cycles_needed(plan) or 1), 0), newly.stop)
        _drop(folder, _spare(folder, plan, cycles, newly[-1]))


def drop_reanalysed(folder: RunFolder, plan: Plan, cycles: Iterable[int]) -> None:
    """Drop the members of reanalyses that have just been finished."""
    spare = (k for k in cycles if k < plan.clock.cycles and not plan.keep.holds(k))
    _drop(folder, ((cycle, ["reanalysis"]) for cycle in spare))


def settle(folder: RunFolder, plan: Plan) -> None:
    """Complete what an interruption or a change of `keep` has left undone, while no cycle is running."""
    finished, last = folder.finished(), folder.last_marked()
    # A loss of power may keep the new name of a marker and not that of an earlier one in its group.
    markers = (folder.inside(k, FINISHED) for k in range(finished + 1, last) if not folder.has(k, FINISHED))
    reveal([marker for marker in markers if os.path.exists(waiting_name(marker))])
    if plan.keep.drops and not folder.estimates.exists():
        finished = folder.finished(finished)
        # A job may have been killed after it gave markers their names, and before it flushed those.
        folders = (folder.inside(k, stage) for k in range(finished + 1) for stage in ("", "reanalysis"))
        flush_all(list(filter(os.path.isdir, folders)))
        _drop(folder, _spare(folder, plan, range(finished + 1), finished))
