"""Finding a large variable as a Flat: where it lies, or else in a scratch file that it is unpacked to.

A block of columns cuts through every chunk of a compressed file, which would so be decompressed once for
each block. `enkf analyse` unpacks such variables when it first looks at them, and reads only that copy after.
"""

import hashlib
import math
import os
import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import netCDF4

from enkf_tasks.grids.grid import Block
from enkf_tasks.settings.files import Cut
from enkf_tasks.storage import blocks
from enkf_tasks.storage.atomic import writing
from enkf_tasks.storage.define import NETCDF_LOCK
from enkf_tasks.storage.flat import Flat, offset_in
from enkf_tasks.storage.stored import StoredArray


@dataclass(frozen=True)
class Access:
    """How members are read in bulk: by how many threads, and with what folder to unpack them to."""

    threads: int = 1
    scratch: Path | None = None


_current = Access()


def current_access() -> Access:
    return _current


@contextmanager
def using(access: Access) -> Iterator[None]:
    """Sets what `current_access` gives, in all threads, to the survey and the statistics."""
    global _current
    earlier, _current = _current, access
    try:
        yield
    finally:
        _current = earlier


@contextmanager
def bulk_access(threads: int, within: Path) -> Iterator[None]:
    """With a scratch folder, which is made only if it is needed."""
    scratch = within / f"unpacked-{uuid.uuid4().hex}"
    made = [folder for folder in (within, *within.parents) if not folder.exists()]
    try:
        with using(Access(threads, scratch)):
            yield
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        for folder in made:
            with suppress(OSError):
                folder.rmdir()


def forget_earlier(within: Path) -> None:
    """Delete what killed commands had unpacked."""
    for folder in set(within.glob("unpacked-*")) - {_current.scratch}:
        shutil.rmtree(folder, ignore_errors=True)


def is_large(values: int) -> bool:
    """Whether a variable of so many values in one file repays finding where they lie."""
    return values > blocks.BLOCK_VALUES // 64


def whole_chunks(stored: StoredArray) -> list[Block]:
    """Blocks, with the members first, that cut no chunk."""
    shape, chunk = stored.shape, stored.chunk or [1] * len(stored.shape)
    sides = blocks.widened(shape, chunk, range(len(shape)), blocks.BLOCK_VALUES // math.prod(chunk))
    return blocks.cut(tuple(slice(0, size) for size in shape), sides)


def _unpacked(stored: StoredArray, path: Path) -> Flat:
    flat = Flat(str(path), 0, stored.array.dtype.newbyteorder("="), stored.shape, stored.encoding)
    # A dask worker finds what the survey has unpacked.
    if not path.exists():
        with writing(path) as partial:
            partial.touch()
            for members, *block in whole_chunks(stored):
                raw = stored.read(members, tuple(block))
                replace(flat, path=str(partial)).write(members, tuple(block), raw)
    return flat


@lru_cache(maxsize=2048)
def _find(
    path: str,
    version: tuple[int, ...],
    name: str,
    dimensions: tuple[str, ...] | None,
    cuts: tuple[Cut, ...],
    member: str | None,
    wanted: tuple[str, ...],
    scratch: Path | None,
) -> Flat | None:
    with netCDF4.Dataset(path) as dataset:
        found = dataset[name]
        stored = StoredArray(found, dimensions or found.dimensions, cuts, member, wanted)
        if dataset.disk_format != "HDF5":
            return None
        if stored.chunk:
            slow = any(found.filters().values()) or found.chunking()[-1] < found.shape[-1]
            key = hashlib.sha256(repr((path, version[1:3], name, cuts, member, wanted)).encode()).hexdigest()
            return _unpacked(stored, scratch / key) if slow and scratch else None
        if (start := stored.start) is None or not (
            located := offset_in(path, name, found.shape, found.dtype)
        ):
            return None
    offset, dtype = located
    return Flat(path, offset + start * dtype.itemsize, dtype, stored.shape, stored.encoding)


def find_flat(
    path: str,
    name: str,
    dimensions: Sequence[str] | None,
    cuts: Sequence[Cut],
    member: str | None,
    wanted: Sequence[str],
    scratch: Path | None,
) -> Flat | None:
    """The arguments are as for a StoredArray. None if the library is to read it, or to say why it cannot."""
    with NETCDF_LOCK, suppress(FileNotFoundError):
        stat = os.stat(path)
        version = stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns
        named = tuple(dimensions) if dimensions else None
        try:
            return _find(path, version, name, named, tuple(cuts), member, tuple(wanted), scratch)
        except OSError as error:
            # The system's own errors, such as a full disk, have positive numbers.
            if (error.errno or 0) > 0:
                raise
    return None
