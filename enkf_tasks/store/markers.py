"""Marking a cycle or a reanalysis as finished. The marker appears only when all that it stands for is safe.

A marker is written under a waiting name, flushed with the other files, and then renamed. Flushing takes
longer than a small model's cycle, so a job of many cycles does it for a group of them at a time.
"""

import os
import time
from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Self

import numpy as np

from enkf_tasks.store.atomic import write_arrays
from enkf_tasks.store.flushing import WAITING, contents, flush, flush_all
from enkf_tasks.store.integrity import WINDOW, describe
from enkf_tasks.store.progress import REANALYSED

# A kill loses the work of about so many seconds, or more where flushing is slow.
_SECONDS, _LONGEST = 1.0, 30.0


def waiting_name(marker: str) -> str:
    folder, name = os.path.split(marker)
    return f"{folder}/.{name}{WAITING}"


def reveal(markers: list[str]) -> None:
    """Give markers their names, once they and their files are flushed."""
    for marker in markers:
        os.replace(waiting_name(marker), marker)
    flush_all([os.path.dirname(marker) for marker in markers])


class MarkerGroup:
    """Markers that wait for their files to be flushed.

    They appear together after about a second's work, or once `most` of them wait, and all by the end of the
    `with` block. `then` is called with those that have appeared.
    """

    def __init__(self, most: int | None, then: Callable[[list[str]], None]) -> None:
        self.waiting: list[str] = []
        self._most, self._then = most, then
        self._paths: dict[str, None] = {}
        self._began, self._took = time.monotonic(), 0.0

    def add(self, marker: str, paths: list[str]) -> None:
        self.waiting.append(marker)
        self._paths |= dict.fromkeys(paths)
        worked = time.monotonic() - self._began
        full = self._most and len(self.waiting) >= self._most and worked > self._took
        if full or worked > min(max(_SECONDS, 10 * self._took), _LONGEST):
            self.commit()

    def commit(self) -> None:
        markers, paths, began = self.waiting, list(self._paths), time.monotonic()
        self.waiting, self._paths = [], {}
        if markers:
            flush_all(paths)
            reveal(markers)
            self._began = time.monotonic()
            self._took = self._began - began
            self._then(markers)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        """Whatever was completed before a failure stays, and that failure is the one to be reported."""
        with suppress(OSError) if failure else nullcontext():
            self.commit()


def finish(marker: Path, statistics: Mapping[str, np.ndarray], group: MarkerGroup | None) -> None:
    """Write a cycle's `diagnostics` or `reanalysed`, with the size and checksum of each file beside it."""
    path = os.path.abspath(marker)
    folder = os.path.dirname(path)
    cycle = os.path.dirname(folder) if path.endswith(f"/{REANALYSED}") else folder
    files, folders = contents(folder, but=f"{cycle}/reanalysis")
    cycles, number = os.path.split(cycle)
    names = sorted(file[len(cycle) + 1 :] for file in files if file != path)
    if int(number):
        # The report writes these, for the last cycle.
        names = [name for name in names if not name.startswith("analysis/restart_")]
        names += [WINDOW] * (folder == cycle)
    write_arrays(Path(waiting_name(path)), {**statistics, **describe(f"{cycle}/", names)}, durable=False)
    paths = [*files, waiting_name(path), *folders, cycle, cycles, os.path.dirname(cycles)]
    if group:
        group.add(path, paths)
    else:
        for each in dict.fromkeys(paths):
            flush(each)
        reveal([path])
