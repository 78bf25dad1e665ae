"""Checking a whole results folder for files that were damaged or deleted after their cycle finished.

An audit reads two markers for each cycle. A long run that is finished therefore gets an inventory of its
files' sizes and time stamps. Comparing those is several times quicker, and shows that no file has been
touched.
"""

import os
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from enkf_tasks.errors import EnkfError
from enkf_tasks.plan import Plan
from enkf_tasks.store.atomic import write_arrays
from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.integrity import (
    CUT_SHORT,
    MISSING,
    PREPARED,
    UNREADABLE,
    damaged,
    find_damage,
    is_cut_short,
    locate,
    read_listing,
)
from enkf_tasks.store.markers import waiting_name
from enkf_tasks.store.progress import (
    FINISHED,
    REANALYSED,
    NeededCycles,
    category_of,
    is_dropped,
    require_redoable,
)
from enkf_tasks.store.reading import read_arrays, read_json

# A message names at most this many damaged files, and counts the rest.
_MOST_NAMED = 3
# A finished run of at least this many cycles gets an inventory.
_LONG_RUN = 1000
# A folder that was copied has new time stamps, so an audit reads all its files. If that takes more than
# these seconds, the time stamp of this empty file records it, and the next audit need not read them again.
_CHECKED, _WORTH_REMEMBERING = ".checked", 5.0
# A quick audit ends after these seconds, and judges a file of more than these bytes by its size alone.
_QUICK_SECONDS, _QUICK_BYTES = 2.0, 2**24


def _stamps(folder: RunFolder, names: Sequence[bytes]) -> np.ndarray:
    """Return the size and the time stamp of each file, as an array (files, 2)."""
    root = os.open(folder.path, os.O_RDONLY)
    try:
        stats = (os.stat(name, dir_fd=root) for name in names)
        return np.fromiter(((each.st_size, each.st_mtime_ns) for each in stats), (np.int64, 2))
    finally:
        os.close(root)


def take_inventory(folder: RunFolder, paths: Sequence[str]) -> None:
    """Record the files' sizes and time stamps. A failure is ignored, since an inventory only saves time."""
    names = [os.fsencode(path.removeprefix(f"{folder.path}/")) for path in paths]
    with suppress(OSError):
        joined = np.frombuffer(b"\0".join(names), np.uint8)
        write_arrays(folder.inventory, {"names": joined, "stamps": _stamps(folder, names)})


def inventory_matches(folder: RunFolder) -> bool:
    """Tell whether the folder has an inventory, and every file in it has the same size and time stamp."""
    with suppress(OSError, EnkfError):
        found = read_arrays(folder.inventory)
        return np.array_equal(_stamps(folder, found["names"].tobytes().split(b"\0")), found["stamps"])
    return False


def lost_marker(folder: RunFolder, finished: int) -> EnkfError | None:
    """Return an error if the cycle after `finished` was finished too, and its marker has gone missing."""
    cycle = finished + 1
    later = next((k for k in folder.started_cycles() if k > cycle and folder.has(k, FINISHED)), None)
    if later is None:
        lost = False
        with suppress(EnkfError):
            lost = folder.summary.exists() and read_json(folder.summary)["cycles"] >= cycle
    else:
        # In format 1, jobs of single stages may have finished the cycles in any order. Markers of that format
        # list no files.
        ordered = folder.read_plan().cycles_per_job > 1 or read_listing(folder.inside(later, FINISHED))
        lost = bool(ordered) or not folder.has(cycle, "update.json")
    # Look for the waiting name first, since a live run may be renaming the marker at this moment.
    marker = folder.inside(cycle, FINISHED)
    if lost and not os.path.exists(waiting_name(marker)) and not os.path.exists(marker):
        return damaged(marker, MISSING)
    return None


def _damaged_files(
    folder: RunFolder, cycle: int, marker: str, checked: int, seen: list[str], largest_read: int = sys.maxsize
) -> Iterator[tuple[str, str]]:
    """Yield each damaged or missing file that a marker lists, with what is wrong with it.

    The paths are relative to the cycle's folder. A file that was last written by the time `checked` is judged
    by its size alone, as is one of more than `largest_read` bytes. Every path that is looked at is added to
    `seen`.
    """
    inside = folder.inside(cycle, "")
    # The marker is added even if it is missing, which keeps a run with work left from getting an inventory.
    seen.append(inside + marker)
    try:
        written = os.stat(inside + marker).st_mtime_ns
        listing = read_listing(inside + marker)
    except FileNotFoundError:
        return
    except EnkfError:
        yield marker, UNREADABLE
        return
    dropped: dict[str | None, bool] = {None: False}
    for name, recorded in listing.items():
        if (category := category_of(name)) not in dropped:
            dropped[category] = is_dropped(folder, cycle, str(category))
        if dropped[category]:
            continue
        seen.append(path := locate(inside, name))
        trusted_until = max(written, checked) if recorded[0] <= largest_read else sys.maxsize
        if not (how := find_damage(path, recorded, trusted_until)):
            continue
        # A live run may have dropped the file meanwhile.
        if not (category and is_dropped(folder, cycle, category)):
            yield name, how


def _messages(folder: RunFolder, faults: list[tuple[int, str, str]]) -> list[str]:
    lines = [
        str(damaged(locate(folder.inside(cycle, ""), name), how)) for cycle, name, how in faults[:_MOST_NAMED]
    ]
    if (more := len(faults) - _MOST_NAMED) > 0:
        lines.append(f"{more:,} more of the stored files are damaged or missing.")
    return lines


def _last_checked(folder: RunFolder) -> int:
    stamp = folder.path / _CHECKED
    return stamp.stat().st_mtime_ns if stamp.exists() else -1


def _damaged_outputs(folder: RunFolder) -> list[Path]:
    return list(
        filter(is_cut_short, (folder.estimates, folder.forecast_product, folder.summary, folder.report))
    )


def remove_damaged_outputs(folder: RunFolder) -> list[str]:
    """Delete those of the report's files that are not whole, and return warnings for the user."""
    paths = _damaged_outputs(folder)
    for path in paths:
        folder.inventory.unlink(missing_ok=True)
        path.unlink()
    return [f"{path} was not whole, and will be made again." for path in paths]


def quick_audit(folder: RunFolder, finished: int) -> tuple[list[str], int]:
    """Look for damage for a few seconds, from the cycle `finished` backwards. This changes nothing.

    Return a message for each damaged file, and the first of the cycles that were looked at.
    """
    from zipfile import is_zipfile

    messages = [str(damaged(path, CUT_SHORT)) for path in _damaged_outputs(folder)]
    for path in (folder.path / name for name in PREPARED):
        if path.exists() and not is_zipfile(path):
            messages.append(str(damaged(path, CUT_SHORT)))
    if error := lost_marker(folder, finished):
        messages.append(str(error))
    deadline, checked, first = time.monotonic() + _QUICK_SECONDS, _last_checked(folder), finished + 1
    faults: list[tuple[int, str, str]] = []
    while first > 0 and (first > finished or time.monotonic() < deadline):
        first -= 1
        for marker in (FINISHED, REANALYSED):
            found = list(_damaged_files(folder, first, marker, checked, [], _QUICK_BYTES))
            # A run that is starting may have discarded the cycle meanwhile.
            if found and folder.has(first, marker):
                faults += [(first, name, how) for name, how in found]
    return messages + _messages(folder, sorted(faults)), first


def audit_finished(folder: RunFolder, plan: Plan) -> None:
    """Give a long run its inventory as it ends. Damage that this finds is reported when the run resumes."""
    if plan.clock.cycles >= _LONG_RUN and not folder.inventory.exists():
        with suppress(EnkfError):
            audit(folder, plan, plan)


def audit(folder: RunFolder, old: Plan, new: Plan, redo: int | None = None) -> list[str]:
    """Check the folder before the run goes on under the plan `new`, and return warnings for the user.

    A file that is damaged, missing or dropped raises an error if the run needs it. Any other damaged or
    missing file gives a warning. `old` is the folder's plan, and `redo` is the first cycle to be computed
    again, if there is one. Every file's size is compared, and so is its checksum if its time stamp says that
    it has been written to.
    """
    # Whatever changes a finished run removes its summary first.
    gets_inventory = old == new and redo is None and old.clock.cycles >= _LONG_RUN and folder.summary.exists()
    if gets_inventory and inventory_matches(folder):
        return []
    folder.inventory.unlink(missing_ok=True)
    seen: list[str] = []
    finished, kept = folder.finished(), folder.last_marked()
    kept = kept if redo is None else min(kept, redo - 1)
    if (redo is None or finished + 1 < redo) and (error := lost_marker(folder, finished)):
        raise error
    require_redoable(folder, old, new, kept)
    first, began = NeededCycles(folder, old, new, kept).first_needed(kept), time.time()
    checked, from_forecast = _last_checked(folder), bool(new.analysis.incremental_steps)
    needed: list[tuple[int, str, str]] = []
    others: list[tuple[int, str, str]] = []
    for cycle in range(kept + 1):
        for marker in (
            (FINISHED, REANALYSED) if old.smoother and old.smoother == new.smoother else (FINISHED,)
        ):
            for name, how in _damaged_files(folder, cycle, marker, checked, seen if gets_inventory else []):
                restarts = cycle == kept and (from_forecast or not name.startswith("forecast/member_"))
                wanted = {None: True, "forecast": restarts, "analysis": cycle >= first, "reanalysis": False}
                (needed if wanted[category_of(name)] else others).append((cycle, name, how))
    if needed:
        raise EnkfError("\n".join(_messages(folder, needed)))
    if gets_inventory and not others:
        take_inventory(folder, [*seen, str(folder.summary)])
    if not others and time.time() - began > _WORTH_REMEMBERING:
        with suppress(OSError):
            (folder.path / _CHECKED).touch()
    return _messages(folder, others)
