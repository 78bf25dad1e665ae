"""Finding out whether a stored file is damaged or missing, and telling the user how to get it back.

The marker of a finished cycle lists the size and the checksum of each of the cycle's files. Markers in
format 1 list nothing, so there damage is found only if a file cannot be read.
"""

import json
import os
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np
from zlib_ng.zlib_ng import crc32

from enkf_tasks.errors import EnkfError
from enkf_tasks.plan import Plan, from_json
from enkf_tasks.store import npz
from enkf_tasks.store.npz import SMALL
from enkf_tasks.store.progress import (
    FINISHED,
    IN_CYCLE,
    IN_FORECAST,
    ISSUED,
    REANALYSED,
    RunProgress,
    cycle_time,
    redo_advice,
    was_dropped,
)

MISSING, UNREADABLE, CHANGED = (
    "is missing",
    "is damaged: it cannot be read",
    "is damaged: its bytes have changed",
)
CUT_SHORT = "is damaged: it is not whole"
_HEAD_BYTES = 256

_OBSERVATION_FILE = re.compile(r"(.*/|)observations/(\d{6})\.npz")
# These are written from the config and the user's files, before any job runs.
PREPARED = ("layout.npz", "places.npz", "columns.npz", "forcing.npz", "errors.npz")
_ADVICE = {
    "run.json": "Restore it, or choose another `output`.",
    "inputs.json": "Restore it, or delete it and give `enkf run` --redo-from start.",
    **dict.fromkeys(
        ("summary.json", "estimates.nc", "forecasts.nc", "report.html"), "`enkf run` makes it again."
    ),
}


def _recorded_plan(folder: RunProgress) -> Plan | None:
    """Return the folder's plan, or None if it has none or that is damaged too."""
    try:
        return from_json(Plan, json.loads(folder.record.read_bytes())["plan"])
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None


def _message(path: str, how: str) -> str:
    """Say what is wrong with a file and how to get it back, which depends on what made the file."""
    root, name = os.path.split(path)
    if name in _ADVICE:
        return f"{path} {how}. {_ADVICE[name]}"
    if (forecast := IN_FORECAST.fullmatch(path)) and not IN_CYCLE.fullmatch(path):
        return (
            f"{path} {how}. Restore it, or delete the folder {forecast[1]}forecasts/{forecast[2]}, and"
            " `enkf run` issues that forecast again."
        )
    match = IN_CYCLE.fullmatch(path) or _OBSERVATION_FILE.fullmatch(path)
    static = os.path.basename(root) == "static"
    folder = RunProgress(Path(match[1] if match else os.path.dirname(root) if static else root))
    plan = _recorded_plan(folder) if match or static or name in PREPARED else None
    if plan is None:
        return f"{path} {how}. Restore it, or make it again."
    cycle = int(match[2]) if match else 0
    if not plan.model:
        return f"{path} {how}. Restore it, or run `enkf analyse` again."
    in_cycle = match and match.re is IN_CYCLE
    if not in_cycle and not cycle:
        time = cycle_time(plan, max(folder.last_marked(), 0) + 1)
        return f"{path} {how}. `enkf run` --redo-from {time} makes it again, and keeps the finished cycles."
    advice = redo_advice(folder, plan, cycle)
    if match and in_cycle and how == MISSING and was_dropped(folder, cycle, match[3]):
        return f"{path} was dropped, as `keep` asked. To have it again, change `keep` and {advice}."
    return f"{path} {how}. Restore it, or {advice}."


class MissingFile(EnkfError, FileNotFoundError):
    """A stored file is missing. Code that expects this can catch it as the error that `open` raises."""


def damaged(path: Path | str, how: str) -> EnkfError:
    """Return the error for a stored file. `how` says what is wrong with it, as MISSING does."""
    return (MissingFile if how == MISSING else EnkfError)(_message(os.path.abspath(path), how))


def read_small(path: Path | str) -> bytes | None:
    """Return the content of a small file, or None for a large one."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
    except FileNotFoundError:
        raise damaged(path, MISSING) from None
    try:
        if (size := os.fstat(descriptor).st_size) > SMALL:
            return None
        data = os.read(descriptor, size)
        return data if len(data) == size else None
    finally:
        os.close(descriptor)


def unpack(path: Path | str, data: bytes | None, wanted: Callable[[str], bool]) -> dict[str, np.ndarray]:
    """Return the arrays of an .npz file whose names are `wanted`. `data` is what `read_small` returned."""
    try:
        if data and (locations := npz.locate_arrays(data)) is not None:
            return {name: each.view(data).copy("K") for name, each in locations.items() if wanted(name)}
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            assert archive.zip
            for name in archive.zip.namelist():
                # An array with a damaged name would be skipped in silence, but opening it raises an error.
                archive.zip.open(name).close()
            with npz.HEADER_LOCK:
                return {name: archive[name] for name in archive.files if wanted(name)}
    except MemoryError:
        raise
    except Exception as error:
        # On damaged bytes, the ZIP reader and NumPy's parser of headers raise a dozen kinds of error.
        raise damaged(path, UNREADABLE) from error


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


def checksum(path: str, most: int = sys.maxsize) -> tuple[int, int]:
    """Return a file's size and its CRC-32, or those of its start if it has more than `most` bytes."""
    size = crc = 0
    descriptor = os.open(path, os.O_RDONLY)
    try:
        piece = min(os.fstat(descriptor).st_size, SMALL)
        while data := os.read(descriptor, min(piece, most - size)):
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


def file_identity(stat: os.stat_result) -> tuple[int, ...]:
    """Return a key that changes whenever the file does, for caches of what was read from it."""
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
    match = IN_CYCLE.fullmatch(path) or IN_FORECAST.fullmatch(path)
    if match and (name := match[3]) not in (FINISHED, REANALYSED, ISSUED):
        own = (
            ISSUED if match.re is IN_FORECAST else REANALYSED if name.startswith("reanalysis/") else FINISHED
        )
        marker = path[: match.start(3)] + own
        if os.access(marker, os.F_OK):
            stat = os.stat(marker)
            return name, _listing(marker, file_identity(stat)), stat.st_mtime_ns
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
    if stat.st_mtime_ns > trusted_until and _checksum(path, file_identity(stat)) != recorded[1]:
        return CHANGED
    return None


def check_file(path: Path | str, data: bytes | None = None, thorough: bool = True) -> None:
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


def _hdf5_is_whole(start: bytes, size: int) -> bool:
    """Compare a file's size with the end-of-file address in its superblock (HDF5 file format, II.A)."""
    if not start.startswith(b"\x89HDF\r\n\x1a\n") or len(start) < _HEAD_BYTES:
        return False
    version = start[8]
    width, first = (start[13], 24 + 4 * version) if version < 2 else (start[9], 12)
    return size >= int.from_bytes(start[first + 2 * width : first + 3 * width], "little")


def is_cut_short(path: Path) -> bool:
    """Tell whether estimates.nc, summary.json or report.html exists, and lacks its end.

    No marker lists these files, but the format of each shows where it should end.
    """
    try:
        with path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            if path.suffix == ".nc":
                return not _hdf5_is_whole(file.read(_HEAD_BYTES), size)
            if path.suffix == ".html":
                file.seek(max(size - _HEAD_BYTES, 0))
                return b"</html>" not in file.read()
            json.load(file)
    except FileNotFoundError:
        return False
    except ValueError:
        return True
    return False


def check_present(folder: Path, prefix: str) -> None:
    """Raise an error if a listed file in this folder, whose name begins with `prefix`, is missing."""
    start, listing, _ = _listing_for(f"{folder}/{prefix}")
    for name in listing:
        if name.startswith(start) and not (path := folder / (prefix + name.removeprefix(start))).exists():
            raise damaged(path, MISSING)
