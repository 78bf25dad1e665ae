"""Which cycles of a run are finished and which are still stored, as the names of its files show."""

import os
import re
from pathlib import Path

# A marker is the last file that a cycle, or its reanalysis, writes. It shows that the work is finished.
FINISHED = "diagnostics.npz"
REANALYSED = "reanalysis/diagnostics.npz"
# This splits a path into the results folder, the cycle's number, and the path within the cycle's folder.
IN_CYCLE = re.compile(r"(.*/|)cycles/(\d{6})/(.+)")


def names_in(folder: Path | str) -> list[str]:
    """Return the names in a folder, or an empty list if there is no such folder."""
    try:
        return os.listdir(folder)
    except (FileNotFoundError, NotADirectoryError):
        return []


class Progress:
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
