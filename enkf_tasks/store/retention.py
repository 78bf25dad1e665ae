"""Deleting the member files that `keep` does not ask for, once nothing needs them."""

import math
import os
import shutil
from collections.abc import Iterable, Iterator

from enkf_tasks.plan import Plan
from enkf_tasks.store.atomic import flush_all
from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.forecasts import is_wanted
from enkf_tasks.store.markers import publish_markers, waiting_name
from enkf_tasks.store.progress import DROPPED, FILE_CATEGORIES, FINISHED, REANALYSED, names_in


def cycles_needed(plan: Plan) -> int | None:
    """Return how many of the latest analyses a run needs in order to go on, or None if it needs all."""
    return plan.smoother.lag if plan.smoother else 1


def _droppable(
    folder: RunFolder, plan: Plan, cycles: range, finished: int
) -> Iterator[tuple[int, list[str]]]:
    """Yield those of the cycles that have files to drop, each with the categories that can go."""
    lag, last_unsmoothed = cycles_needed(plan), -math.inf
    # A cycle's weights enter the reanalyses of the `lag` cycles before it.
    for cycle in range(max(cycles.start - (lag or 0), 0), cycles.stop):
        smoothed = not plan.smoother or folder.has(cycle, REANALYSED)
        last_unsmoothed = last_unsmoothed if smoothed else cycle
        if cycle not in cycles or cycle >= finished or plan.keep.holds(cycle):
            continue
        if is_wanted(folder, plan, cycle):
            continue
        categories = ["forecast"]
        if plan.smoother and smoothed:
            categories.append("reanalysis")
        if (
            lag
            and last_unsmoothed < cycle - lag
            and cycle <= finished - lag
            and not plan.keep.holds(cycle, lag)
        ):
            categories.append("analysis")
        yield cycle, categories


def _drop(folder: RunFolder, droppable: Iterable[tuple[int, list[str]]]) -> None:
    """Delete these categories of files, once the `dropped` files that record it are safely on the disk."""
    to_delete, notes = [], []
    for cycle, categories in droppable:
        path = folder.inside(cycle, "")
        names = names_in(path)
        names += [f"{stage}/{name}" for stage in names if "." not in stage for name in names_in(path + stage)]
        for category in categories:
            going = [path + name for name in filter(FILE_CATEGORIES[category].fullmatch, names)]
            to_delete += going
            if going or f"{category}/{DROPPED}" not in names:
                os.close(os.open(note := f"{path}{category}/{DROPPED}", os.O_WRONLY | os.O_CREAT, 0o666))
                notes += [note, path + category]
    flush_all(notes)
    for path in to_delete:
        try:
            shutil.rmtree(path) if os.path.basename(path).startswith("restart_") else os.unlink(path)
        except FileNotFoundError:
            # Another job has deleted it already.
            continue


def drop_behind(folder: RunFolder, plan: Plan, newly: range) -> None:
    """Drop the files that are not needed once the cycles `newly`, and all before them, are finished."""
    if plan.keep.drops and newly:
        cycles = range(max(newly.start - (cycles_needed(plan) or 1), 0), newly.stop)
        _drop(folder, _droppable(folder, plan, cycles, newly[-1]))


def drop_forecast_starts(folder: RunFolder, plan: Plan, cycles: Iterable[int], finished: int) -> None:
    """Drop the files of cycles that were kept only until their extended forecasts were issued."""
    if plan.keep.drops:
        _drop(folder, [each for k in cycles for each in _droppable(folder, plan, range(k, k + 1), finished)])


def drop_reanalysed(folder: RunFolder, plan: Plan, cycles: Iterable[int]) -> None:
    """Drop the members of reanalyses that have just been finished."""
    droppable = (k for k in cycles if k < plan.clock.cycles and not plan.keep.holds(k))
    _drop(folder, ((cycle, ["reanalysis"]) for cycle in droppable))


def finish_housekeeping(folder: RunFolder, plan: Plan) -> None:
    """Publish the markers and drop the files that an interruption, or a change of `keep`, has left over.

    No cycle may be running meanwhile.
    """
    finished, last = folder.finished(), folder.last_marked()
    # After a loss of power, a marker may be published while an earlier one of its group is still waiting.
    markers = (folder.inside(k, FINISHED) for k in range(finished + 1, last) if not folder.has(k, FINISHED))
    publish_markers([marker for marker in markers if os.path.exists(waiting_name(marker))])
    if plan.keep.drops and not folder.estimates.exists():
        finished = folder.finished(finished)
        # A job may have been killed after it renamed its markers, and before it flushed their new names.
        folders = (folder.inside(k, stage) for k in range(finished + 1) for stage in ("", "reanalysis"))
        flush_all(list(filter(os.path.isdir, folders)))
        _drop(folder, _droppable(folder, plan, range(finished + 1), finished))
