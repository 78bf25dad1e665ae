"""Looking over a whole results folder for files that were damaged or deleted after their cycle finished."""

import os
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from enkf_tasks.errors import EnkfError
from enkf_tasks.plan import Plan
from enkf_tasks.store.atomic import read_arrays, read_json, write_arrays
from enkf_tasks.store.damage import MISSING, UNREADABLE, damaged
from enkf_tasks.store.dropped import Needs, is_dropped, lot_of, require_redoable
from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.integrity import fault, locate, read_listing
from enkf_tasks.store.markers import waiting_name
from enkf_tasks.store.progress import FINISHED, REANALYSED

# An audit reads two markers a cycle. Asking only whether any file has been touched is several times quicker.


def _stamps(folder: RunFolder, names: Sequence[bytes]) -> np.ndarray:
    root = os.open(folder.path, os.O_RDONLY)
    try:
        stats = (os.stat(name, dir_fd=root) for name in names)
        return np.fromiter(((each.st_size, each.st_mtime_ns) for each in stats), (np.int64, 2))
    finally:
        os.close(root)


def take_inventory(folder: RunFolder, paths: Sequence[str]) -> None:
    """It only saves time, so a folder that cannot take it does without."""
    names = [os.fsencode(path.removeprefix(f"{folder.path}/")) for path in paths]
    with suppress(OSError):
        joined = np.frombuffer(b"\0".join(names), np.uint8)
        write_arrays(folder.inventory, {"names": joined, "stamps": _stamps(folder, names)})


def untouched(folder: RunFolder) -> bool:
    with suppress(OSError, EnkfError):
        found = read_arrays(folder.inventory)
        return np.array_equal(_stamps(folder, found["names"].tobytes().split(b"\0")), found["stamps"])
    return False


_MOST_NAMED = 3
# A finished run of so many cycles gets an inventory.
_LONG = 1000
# A folder that was copied has new time stamps. Once its files have been read, they need not be again.
_CHECKED, _WORTH_REMEMBERING = ".checked", 5.0


def lost_marker(folder: RunFolder, finished: int) -> EnkfError | None:
    """If the cycle after `finished` has been finished too, and its marker is gone."""
    cycle = finished + 1
    later = next((k for k in folder.started_cycles() if k > cycle and folder.has(k, FINISHED)), None)
    if later is None:
        lost = False
        with suppress(EnkfError):
            lost = folder.summary.exists() and read_json(folder.summary)["cycles"] >= cycle
    else:
        # Jobs of single stages once finished cycles in any order, and then recorded no files.
        ordered = folder.read_plan().cycles_per_job > 1 or read_listing(folder.inside(later, FINISHED))
        lost = bool(ordered) or not folder.has(cycle, "update.json")
    # In this order, since a run may be renaming it just now.
    marker = folder.inside(cycle, FINISHED)
    if lost and not os.path.exists(waiting_name(marker)) and not os.path.exists(marker):
        return damaged(marker, MISSING)
    return None


def _faults(
    folder: RunFolder, cycle: int, marker: str, checked: int, seen: list[str]
) -> Iterator[tuple[str, str]]:
    """Paths within the cycle's folder, each with what is wrong. Adds all that it looks at to `seen`."""
    inside = folder.inside(cycle, "")
    # Even if it is gone, so that no inventory is taken of a run with work left.
    seen.append(inside + marker)
    try:
        written = os.stat(inside + marker).st_mtime_ns
        listing = read_listing(inside + marker)
    except FileNotFoundError:
        return
    except EnkfError:
        yield marker, UNREADABLE
        return
    gone: dict[str | None, bool] = {None: False}
    for name, recorded in listing.items():
        if (lot := lot_of(name)) not in gone:
            gone[lot] = is_dropped(folder, cycle, str(lot))
        if gone[lot]:
            continue
        seen.append(path := locate(inside, name))
        if not (how := fault(path, recorded, max(written, checked))):
            continue
        # A run that is going may have dropped it meanwhile.
        if not (lot and is_dropped(folder, cycle, lot)):
            yield name, how


def _words(folder: RunFolder, faults: list[tuple[int, str, str]]) -> list[str]:
    lines = [
        str(damaged(locate(folder.inside(cycle, ""), name), how)) for cycle, name, how in faults[:_MOST_NAMED]
    ]
    more = len(faults) - _MOST_NAMED
    return lines + [f"{more:,} more of the stored files are damaged or missing."] * (more > 0)


def audit_finished(folder: RunFolder, plan: Plan) -> None:
    """As a long run ends, so that resuming it is quick. What is found will be named then."""
    if plan.clock.cycles >= _LONG and not folder.inventory.exists():
        with suppress(EnkfError):
            audit(folder, plan, plan)


def audit(folder: RunFolder, old: Plan, new: Plan, redo: int | None = None) -> list[str]:
    """Raises if going on under `new` needs a file that is damaged, missing or dropped; warns of the others.

    `old` is the folder's plan, and `redo` the first cycle that is to be computed again, if any. Sizes are
    compared, and the checksums of files whose time stamps say that they were written to.
    """
    # Whatever changes a finished run removes its summary first.
    listed = old == new and redo is None and old.clock.cycles >= _LONG and folder.summary.exists()
    if listed and untouched(folder):
        return []
    folder.inventory.unlink(missing_ok=True)
    seen: list[str] = []
    finished, kept = folder.finished(), folder.last_marked()
    kept = kept if redo is None else min(kept, redo - 1)
    if (redo is None or finished + 1 < redo) and (error := lost_marker(folder, finished)):
        raise error
    require_redoable(folder, old, new, kept)
    first, began = Needs(folder, old, new, kept).first(kept), time.time()
    stamp = folder.path / _CHECKED
    checked = stamp.stat().st_mtime_ns if stamp.exists() else -1
    needed: list[tuple[int, str, str]] = []
    others: list[tuple[int, str, str]] = []
    for cycle in range(kept + 1):
        for marker in (
            (FINISHED, REANALYSED) if old.smoother and old.smoother == new.smoother else (FINISHED,)
        ):
            for name, how in _faults(folder, cycle, marker, checked, seen if listed else []):
                restarts = cycle == kept and not name.startswith("forecast/member_")
                wanted = {None: True, "forecast": restarts, "analysis": cycle >= first, "reanalysis": False}
                (needed if wanted[lot_of(name)] else others).append((cycle, name, how))
    if needed:
        raise EnkfError("\n".join(_words(folder, needed)))
    if listed and not others:
        take_inventory(folder, [*seen, str(folder.summary)])
    if not others and time.time() - began > _WORTH_REMEMBERING:
        with suppress(OSError):
            stamp.touch()
    return _words(folder, others)
