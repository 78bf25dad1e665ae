"""Finding out whether a stored file is damaged or missing, and telling the user how to get it back.

The marker of a finished cycle lists the size and the checksum of each of the cycle's files. Markers in format
1 list nothing, so there damage is found only if a file cannot be read.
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

# In a listing, this name stands for the cycle's observations, which lie in another folder.
WINDOW = "observations"
_NAMES, _SUMS = "files/names", "files/sums"
# Reading a file of this size takes about 15 ms.
_ALWAYS_CHECKED_BYTES = 2**26

Listing = Mapping[str, Sequence[int]]
"""The size and the CRC-32 of each file, by its path within the cycle's folder."""


def locate(cycle: str, name: str) -> str:
    """Return the path of a file in a listing. `cycle` is the cycle's folder, and must end with a slash."""
    if name != WINDOW:
        return cycle + name
    root, _, number = cycle[:-1].rpartition("cycles/")
    return f"{root}observations/{number}.npz"


def checksum(path: str) -> tuple[int, int]:
    """Return a file's size and its CRC-32."""
    size = crc = 0
    descriptor = os.open(path, os.O_RDONLY)
    try:
        piece = min(os.fstat(descriptor).st_size, SMALL)
        while data := os.read(descriptor, piece):
            size, crc = size + len(data), crc32(data, crc)
    finally:
        os.close(descriptor)
    return size, crc


def checksum_arrays(cycle: str, names: Sequence[str]) -> dict[str, np.ndarray]:
    """Return the arrays in which a marker lists these files of a cycle, with their sizes and checksums."""
    sums = np.array([checksum(locate(cycle, name)) for name in names], np.int64)
    return {_NAMES: np.array([os.fsencode(name) for name in names], "S"), _SUMS: sums}


def read_listing(marker: str) -> Listing:
    """Return what a marker lists, which in format 1 is nothing."""
    if not (found := unpack(marker, read_small(marker), {_NAMES, _SUMS}.__contains__)):
        return {}
    names = os.fsdecode(b"\0".join(found[_NAMES].tolist())).split("\0")
    return dict(zip(names, found[_SUMS].tolist(), strict=False))


def _version(stat: os.stat_result) -> tuple[int, ...]:
    """Return a key that changes whenever the file does, for the two caches below."""
    return stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns


@lru_cache(maxsize=64)
def _listing(marker: str, version: tuple[int, ...]) -> Listing:
    return read_listing(marker)


@lru_cache(maxsize=1024)
def _checksum(path: str, version: tuple[int, ...]) -> int:
    return checksum(path)[1]


def _listing_for(path: str) -> tuple[str, Listing, int]:
    """Return a file's path within its cycle, its marker's listing, and the marker's time stamp.

    The listing is empty for a file that belongs to no finished cycle.
    """
    if (match := IN_CYCLE.fullmatch(path)) and (name := match[3]) not in (FINISHED, REANALYSED):
        marker = path[: match.start(3)] + (REANALYSED if name.startswith("reanalysis/") else FINISHED)
        if os.access(marker, os.F_OK):
            stat = os.stat(marker)
            return name, _listing(marker, _version(stat)), stat.st_mtime_ns
    return "", {}, 0


def find_damage(path: str, recorded: Sequence[int], trusted_until: int) -> str | None:
    """Return what is wrong with a file, given its `recorded` size and checksum, or None if it is sound.

    A file that was last written by the time `trusted_until` is judged by its size alone.
    """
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
    """Raise an error if a file of a finished cycle has changed. `data` is its content, if that is at hand.

    Unless the check is `thorough`, a large file is not read if its time stamp says that nothing has written
    to it since the cycle finished.
    """
    name, listing, written = _listing_for(path := os.fspath(path))
    if not (recorded := listing.get(name)):
        return
    if data is not None and len(data) == recorded[0]:
        how = CHANGED if crc32(data) != recorded[1] else None
    else:
        how = find_damage(path, recorded, -1 if thorough or recorded[0] <= _ALWAYS_CHECKED_BYTES else written)
    if how:
        raise damaged(path, how)


def check_present(folder: Path, prefix: str) -> None:
    """Raise an error if a listed file in this folder, whose name begins with `prefix`, is missing."""
    start, listing, _ = _listing_for(f"{folder}/{prefix}")
    for name in listing:
        if name.startswith(start) and not (path := folder / (prefix + name.removeprefix(start))).exists():
            raise damaged(path, MISSING)
