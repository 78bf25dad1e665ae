"""The size and the checksum of each file of a finished cycle, which its marker records.

Cycles that were finished before these were recorded have none, and nothing is held against them.
"""

import os
from collections.abc import Mapping, Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np
from zlib_ng.zlib_ng import crc32

from enkf_tasks.store.damage import CHANGED, MISSING, damaged
from enkf_tasks.store.progress import FINISHED, IN_CYCLE, REANALYSED
from enkf_tasks.store.reading import SMALL, read_small, unpack

# Stands for the cycle's observations, which lie in another folder.
WINDOW = "observations"
_NAMES, _SUMS = "files/names", "files/sums"
# Reading so much takes some 15 ms.
_QUICK = 2**26

Listing = Mapping[str, Sequence[int]]
"""Size and CRC-32, by path within the cycle's folder."""


def locate(cycle: str, name: str) -> str:
    """The path of what a listing names. `cycle` is the cycle's folder, and ends with a slash."""
    if name != WINDOW:
        return cycle + name
    root, _, number = cycle[:-1].rpartition("cycles/")
    return f"{root}observations/{number}.npz"


def checksum(path: str) -> tuple[int, int]:
    """The size, and CRC-32."""
    size = crc = 0
    descriptor = os.open(path, os.O_RDONLY)
    try:
        piece = min(os.fstat(descriptor).st_size, SMALL)
        while data := os.read(descriptor, piece):
            size, crc = size + len(data), crc32(data, crc)
    finally:
        os.close(descriptor)
    return size, crc


def describe(cycle: str, names: Sequence[str]) -> dict[str, np.ndarray]:
    """The arrays by which a marker records files in a cycle's folder."""
    sums = np.array([checksum(locate(cycle, name)) for name in names], np.int64)
    return {_NAMES: np.array([os.fsencode(name) for name in names], "S"), _SUMS: sums}


def read_listing(marker: str) -> Listing:
    if not (found := unpack(marker, read_small(marker), {_NAMES, _SUMS}.__contains__)):
        return {}
    names = os.fsdecode(b"\0".join(found[_NAMES].tolist())).split("\0")
    return dict(zip(names, found[_SUMS].tolist(), strict=False))


def _version(stat: os.stat_result) -> tuple[int, ...]:
    return stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns


@lru_cache(maxsize=64)
def _listing(marker: str, version: tuple[int, ...]) -> Listing:
    return read_listing(marker)


@lru_cache(maxsize=1024)
def _checksum(path: str, version: tuple[int, ...]) -> int:
    return checksum(path)[1]


def _recorded(path: str) -> tuple[str, Listing, int]:
    """The path within its cycle, what the marker that stands for it lists, and when that was written."""
    if (match := IN_CYCLE.fullmatch(path)) and (name := match[3]) not in (FINISHED, REANALYSED):
        marker = path[: match.start(3)] + (REANALYSED if name.startswith("reanalysis/") else FINISHED)
        if os.access(marker, os.F_OK):
            stat = os.stat(marker)
            return name, _listing(marker, _version(stat)), stat.st_mtime_ns
    return "", {}, 0


def fault(path: str, recorded: Sequence[int], trusted_until: int) -> str | None:
    """What is wrong with a file. One that was last written by `trusted_until` is judged by its size."""
    try:
        stat = os.stat(path)
    except (FileNotFoundError, NotADirectoryError):
        return MISSING
    if stat.st_size != recorded[0]:
        return f"is damaged: it has {stat.st_size:,} bytes, and was written with {recorded[0]:,}"
    if stat.st_mtime_ns > trusted_until and _checksum(path, _version(stat)) != recorded[1]:
        return CHANGED
    return None


def check(path: Path | str, data: bytes | None = None, thorough: bool = True) -> None:
    """Raises if a file of a finished cycle is not as it was. `data` is its content, if that has been read.

    Unless `thorough`, a large file is not read if its time stamp says that nothing has written to it since.
    """
    name, listing, written = _recorded(path := os.fspath(path))
    if not (recorded := listing.get(name)):
        return
    if data is not None and len(data) == recorded[0]:
        how = CHANGED if crc32(data) != recorded[1] else None
    else:
        how = fault(path, recorded, -1 if thorough or recorded[0] <= _QUICK else written)
    if how:
        raise damaged(path, how)


def check_present(folder: Path, prefix: str) -> None:
    """Raises for the first recorded file in a folder that begins with `prefix` and is gone."""
    start, listing, _ = _recorded(f"{folder}/{prefix}")
    for name in listing:
        if name.startswith(start) and not (path := folder / (prefix + name.removeprefix(start))).exists():
            raise damaged(path, MISSING)
