"""Marking a cycle or a reanalysis as finished, once all its files are safely on the disk.

The marker is the file with the statistics, diagnostics.npz. It is written under a waiting name, flushed with
the other files, and then renamed. Flushing takes longer than a small model's cycle, so a job of many cycles
does it for a group of them at a time.
"""

import os
import time
from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Self

import numpy as np

from enkf_tasks.store.atomic import WAITING, flush, flush_all, list_tree, write_arrays
from enkf_tasks.store.integrity import WINDOW, checksum_arrays
from enkf_tasks.store.progress import REANALYSED

# A kill loses about `_SECONDS` of work, or up to `_LONGEST` where flushing is slow.
_SECONDS, _LONGEST = 1.0, 30.0


def waiting_name(marker: str) -> str:
    """Return the path that a marker has until its files are flushed."""
    folder, name = os.path.split(marker)
    return f"{folder}/.{name}{WAITING}"


def publish_markers(markers: list[str]) -> None:
    """Rename markers from their waiting names to their own. They and their files must have been flushed."""
    for marker in markers:
        os.replace(waiting_name(marker), marker)
    flush_all([os.path.dirname(marker) for marker in markers])


class MarkerGroup:
    """Markers that wait for their files to be flushed.

    They are published together after about a second's work, or once `most` of them wait, and at the latest
    when the `with` block ends. `check` is called first, and keeps them from being published if it raises.
    `then` is called with each list of markers that has been published.
    """

    def __init__(
        self, most: int | None, check: Callable[[], None], then: Callable[[list[str]], None]
    ) -> None:
        self.waiting: list[str] = []
        self._most, self._check, self._then = most, check, then
        self._paths: dict[str, None] = {}
        self._began, self._took = time.monotonic(), 0.0

    def add(self, marker: str, paths: list[str]) -> None:
        """Add a marker, with the files and folders that must be flushed before it is published."""
        self.waiting.append(marker)
        self._paths |= dict.fromkeys(paths)
        worked = time.monotonic() - self._began
        full = self._most and len(self.waiting) >= self._most and worked > self._took
        if full or worked > min(max(_SECONDS, 10 * self._took), _LONGEST):
            self.commit()

    def commit(self) -> None:
        """Flush the files of all waiting markers, and publish those markers."""
        markers, paths, began = self.waiting, list(self._paths), time.monotonic()
        self.waiting, self._paths = [], {}
        if markers:
            self._check()
            flush_all(paths)
            publish_markers(markers)
            self._began = time.monotonic()
            self._took = self._began - began
            self._then(markers)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        """Publish the finished work even after an error, and do not let a failed flush hide that error."""
        with suppress(OSError) if failure else nullcontext():
            self.commit()


def mark_finished(marker: Path, statistics: Mapping[str, np.ndarray], group: MarkerGroup | None) -> None:
    """Write the marker of a cycle or a reanalysis: its statistics, and its files' sizes and checksums.

    The marker is published at once, unless there is a `group` for it to wait in.
    """
    path = os.path.abspath(marker)
    folder = os.path.dirname(path)
    cycle = os.path.dirname(folder) if path.endswith(f"/{REANALYSED}") else folder
    files, folders = list_tree(folder, but=f"{cycle}/reanalysis")
    cycles, number = os.path.split(cycle)
    names = sorted(file[len(cycle) + 1 :] for file in files if file != path)
    if int(number):
        # The last analysis's restart files are not listed, since they are written later, with the report.
        names = [name for name in names if not name.startswith("analysis/restart_")]
        if folder == cycle:
            names.append(WINDOW)
    arrays = {**statistics, **checksum_arrays(f"{cycle}/", names)}
    _mark(path, arrays, [*files, *folders, cycle, cycles, os.path.dirname(cycles)], group)


def mark_issued(marker: Path, record: Mapping[str, np.ndarray], group: MarkerGroup | None) -> None:
    """Write the marker of an extended forecast, as `mark_finished` does that of a cycle."""
    folder = marker.absolute().parent
    files = list_tree(str(folder))[0]
    arrays = {**record, **checksum_arrays(f"{folder}/", sorted(map(os.path.basename, files)))}
    _mark(str(folder / marker.name), arrays, [*files, *map(str, (folder, *folder.parents[:2]))], group)


def _mark(path: str, arrays: Mapping[str, np.ndarray], vouched: list[str], group: MarkerGroup | None) -> None:
    """Write a marker, and publish it once the files and folders that it has `vouched` for are flushed."""
    write_arrays(Path(waiting_name(path)), arrays, durable=False)
    paths = [*vouched, waiting_name(path)]
    if group:
        group.add(path, paths)
    else:
        for each in dict.fromkeys(paths):
            flush(each)
        publish_markers([path])
