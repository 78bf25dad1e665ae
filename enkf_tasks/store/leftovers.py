"""Clearing away the unfinished files that killed processes have left in a results folder.

Only the holder of the folder's lock may do so, and only while none of its jobs is running.
"""

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from enkf_tasks.store.atomic import PARTIAL
from enkf_tasks.store.folder import RunFolder

# The name that `atomic.writing` gives: a dot, the file's own name, and the number of the process.
_UNFINISHED = re.compile(rf"\..+\.\d+{re.escape(PARTIAL)}", re.DOTALL)


def clear_folder(folder: Path | str, below: bool = False) -> None:
    """Delete the unfinished files in a folder and, if asked, in all folders `below` it."""
    waiting = [folder]
    while waiting:
        with suppress(FileNotFoundError, NotADirectoryError), os.scandir(waiting.pop()) as entries:
            for entry in entries:
                if entry.is_dir(follow_symlinks=False):
                    if below:
                        waiting.append(entry.path)
                elif entry.name.endswith(PARTIAL) and _UNFINISHED.fullmatch(entry.name):
                    Path(entry.path).unlink(missing_ok=True)


def clear_leftovers(folder: RunFolder, cycles: Iterable[int] | None = None) -> None:
    """Delete the unfinished files in the given `cycles`, by default all, and in the run's other folders.

    Folders that a run does not write to are left alone. They may be the user's own, or hold another live run,
    as the trials of `enkf fit` do.
    """
    clear_folder(folder.path)
    for path in (folder.logs, folder.windows, folder.static.path, folder.origin, folder.single_analysis):
        clear_folder(path, below=True)
    if cycles is None:
        # This is the start of a command. `work` is not searched, since a run deletes it whole.
        clear_folder(folder.path / "cycles")
        for path in (folder.scratch, folder.path / ".snakemake"):
            clear_folder(path, below=True)
        # A long run gets an inventory once it is finished and clean, and loses it before any job runs again.
        cycles = () if folder.inventory.exists() else folder.started_cycles()
    for cycle in cycles:
        clear_folder(folder.inside(cycle, ""), below=True)
