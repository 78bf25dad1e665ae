"""Clearing away the unfinished files that killed processes have left in a results folder.

Only the holder of the folder's lock may do so, and only while none of its jobs is running. The exception is
`clear_report_folders`, since `enkf report` takes no lock.
"""

import os
import re
import shutil
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from enkf_tasks.store.atomic import PARTIAL
from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.progress import names_in

# The name that `atomic.writing` gives: a dot, the file's own name, and the number of the process.
_UNFINISHED = re.compile(rf"\..+\.\d+{re.escape(PARTIAL)}", re.DOTALL)
# A report's temporary folder is named after its process and machine, except by earlier releases.
_REPORT_FOLDER = re.compile(r"\.report(?:\.(?P<pid>\d+)\.(?P<machine>.*)\.)?\w{8}")
# If its process cannot be looked for, such a folder is taken to be left over after a day without a change.
_ABANDONED_SECONDS = 86400


def report_folder_prefix() -> str:
    """Return how the name begins of a temporary folder in which this process gathers estimates."""
    return f".report.{os.getpid()}.{os.uname().nodename}."


def _is_abandoned(path: Path, name: re.Match[str]) -> bool:
    if name["machine"] == os.uname().nodename:
        import psutil

        return not psutil.pid_exists(int(name["pid"]))
    files = list(path.iterdir())
    ours = all(each.name == "estimates.nc" or _UNFINISHED.fullmatch(each.name) for each in files)
    return ours and time.time() - max(each.stat().st_mtime for each in (path, *files)) > _ABANDONED_SECONDS


def clear_report_folders(folder: RunFolder) -> None:
    """Delete the temporary folders of reports whose processes have ended."""
    for name in filter(None, map(_REPORT_FOLDER.fullmatch, names_in(folder.path))):
        with suppress(OSError):
            if _is_abandoned(folder.path / name[0], name):
                shutil.rmtree(folder.path / name[0])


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
    for path in (
        folder.logs,
        folder.windows,
        folder.static.path,
        folder.random_fields,
        folder.origin,
        folder.single_analysis,
    ):
        clear_folder(path, below=True)
    if cycles is None:
        # This is the start of a command. `work` is not searched, since a run deletes it whole.
        clear_report_folders(folder)
        clear_folder(folder.path / "cycles")
        for path in (folder.scratch, folder.path / ".snakemake", folder.forecasts):
            clear_folder(path, below=True)
        # A long run gets an inventory once it is finished and clean, and loses it before any job runs again.
        cycles = () if folder.inventory.exists() else folder.started_cycles()
    for cycle in cycles:
        clear_folder(folder.inside(cycle, ""), below=True)
        clear_folder(f"{folder.forecasts}/{cycle:06d}")
