"""Noticing that one of the user's files, which jobs read, has changed while the run goes on.

Before any job runs, each file's size, time stamps and checksum are recorded in the results folder. A job
compares the first two, on its own node, before its work counts. It reads a file only if its time stamps
differ, which tells a change from a mere `touch`.
"""

import json
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace

from enkf_tasks.errors import EnkfError
from enkf_tasks.store.atomic import write_json, write_text
from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.integrity import checksum
from enkf_tasks.store.progress import FINISHED

# A larger file would take too long to read at the start of a run, and is judged by its time stamp alone.
_LARGEST_CHECKSUMMED = 2**32


def _stamp(path: str) -> list[int]:
    """Return a file's size, and the times at which its content and its status last changed."""
    stat = os.stat(path)
    return [stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns]


@dataclass(frozen=True)
class WatchedFile:
    """A file that the config names under `key`."""

    key: str
    path: str
    start_only: bool = False
    """Whether only the initial ensemble is made from it."""
    may_grow: bool = False
    """Whether lines may be added to its end, since jobs use only the rows that planning has found."""
    stamp: Sequence[int] = ()
    crc: int | None = None

    def _has_only_gained_lines(self) -> bool:
        with open(self.path, "rb") as file:
            file.seek(max(self.stamp[0] - 1, 0))
            last_line_is_intact = bool(set(file.read(2)) & set(b"\r\n"))
        return last_line_is_intact and checksum(self.path, self.stamp[0])[1] == self.crc

    def change(self, stamp: Sequence[int]) -> str | None:
        """Say what has happened to the file, which has this other stamp, or return None if nothing has."""
        if self.crc is None:
            return None if stamp[:2] == self.stamp[:2] else "was written to or touched"
        if stamp[0] == self.stamp[0]:
            same = checksum(self.path)[1] == self.crc
        else:
            same = self.may_grow and stamp[0] > self.stamp[0] and self._has_only_gained_lines()
        return None if same else "was changed"


def _read(folder: RunFolder) -> list[WatchedFile]:
    """Return the folder's record. That of `enkf analyse`, or of an earlier release, has none."""
    try:
        return [WatchedFile(**each) for each in json.loads(folder.watched.read_bytes())]
    except FileNotFoundError:
        return []


def measure_files(folder: RunFolder, files: Iterable[WatchedFile]) -> list[WatchedFile]:
    """Return the files with their stamps and checksums. One that is as the folder recorded it is not read."""
    known, measured = {}, []
    with suppress(ValueError, TypeError):
        known = {(each.path, *each.stamp): each.crc for each in _read(folder)}
    for file in files:
        stamp = _stamp(file.path)
        if (version := (file.path, *stamp)) not in known:
            known[version] = checksum(file.path)[1] if stamp[0] <= _LARGEST_CHECKSUMMED else None
        measured.append(replace(file, stamp=stamp, crc=known[version]))
    return measured


def record_files(folder: RunFolder, files: Sequence[WatchedFile]) -> None:
    """Store what `measure_files` returned, unless the folder has just that already."""
    with suppress(ValueError, TypeError):
        if _read(folder) == files:
            return
    write_json(folder.watched, [asdict(each) for each in files])


def discard_spoilt_cycles(folder: RunFolder) -> None:
    """If a changed file has stopped the last run, discard the unfinished cycles, which may have used it."""
    if folder.changed_input.exists():
        last = folder.last_marked()
        for cycle in reversed(folder.started_cycles()):
            if cycle > last:
                folder.discard(folder.cycle(cycle).path)
        folder.changed_input.unlink()


class InputWatch:
    """One job's watch over the recorded files."""

    def __init__(self, folder: RunFolder) -> None:
        self._folder, self._files = folder, _read(folder)
        started = folder.has(0, FINISHED)
        self._in_use = [i for i, each in enumerate(self._files) if not (each.start_only and started)]
        self._stamps = [each.stamp for each in self._files]

    def _find_change(self) -> str | None:
        """Return the words for the first file that has changed, or None if none has."""
        touched = False
        for i in self._in_use:
            file = self._files[i]
            try:
                if (stamp := _stamp(file.path)) == self._stamps[i]:
                    continue
                change = file.change(stamp)
            except (FileNotFoundError, NotADirectoryError):
                change = "went missing"
            if change:
                return f"{file.path} ({file.key}) {change}"
            self._stamps[i] = stamp
            if stamp[0] == file.stamp[0]:
                self._files[i], touched = replace(file, stamp=stamp), True
        if touched:
            # With the new stamps on record, later jobs need not read the same files again.
            with suppress(OSError):
                record_files(self._folder, self._files)
        return None

    def check(self) -> None:
        """Raise an error if a file has changed, or if any job of this run has found that one had."""
        if not self._in_use:
            return
        note = self._folder.changed_input
        if os.access(note, os.F_OK):
            raise EnkfError(note.read_text(encoding="utf-8"))
        if change := self._find_change():
            message = (
                f"{change} while the run went on. No cycle was finished with the changed file, and the"
                " unfinished ones will be made again. Put the file back as it was, or leave it: the next run"
                " tells whether the change affects finished cycles."
            )
            with suppress(OSError):
                write_text(note, message)
            raise EnkfError(message)
