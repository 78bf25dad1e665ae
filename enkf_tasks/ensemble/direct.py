"""Finding a large variable as a Flat: where it lies, or else in a scratch file that it is unpacked to.

A block of columns cuts through every chunk of a compressed file, which would so be decompressed once for
each block. `enkf analyse` unpacks such variables when it first looks at them, and reads only that copy after.
"""

import hashlib
import math
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import netCDF4

from enkf_tasks.ensemble.contiguous import Flat, offset_in
from enkf_tasks.ensemble.encoding import open_mapped
from enkf_tasks.ensemble.stored import StoredArray
from enkf_tasks.grids.grid import Block
from enkf_tasks.parallel import chunks
from enkf_tasks.parallel.threads import NETCDF_LOCK
from enkf_tasks.plan import Cut
from enkf_tasks.store.atomic import writing

LARGE_VARIABLE = 2**15


def is_large(values: int) -> bool:
    """Whether a variable of so many values in one file repays finding where they lie."""
    return values > LARGE_VARIABLE


def whole_chunks(stored: StoredArray) -> list[Block]:
    """Blocks, with the members first, that cut no chunk."""
    shape, chunk = stored.shape, stored.chunk or [1] * len(stored.shape)
    sides = chunks.widened(shape, chunk, range(len(shape)), chunks.CHUNK_VALUES // math.prod(chunk))
    return chunks.cut(tuple(slice(0, size) for size in shape), sides)


def _unpacked(stored: StoredArray, path: Path) -> Flat:
    flat = Flat(str(path), 0, stored.array.dtype.newbyteorder("="), stored.shape, stored.encoding)
    # A dask worker finds what the survey has unpacked.
    if not path.exists():
        with writing(path, durable=False) as partial:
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
    with open_mapped(path) as dataset:
        found = dataset[name]
        stored = StoredArray(found, dimensions or found.dimensions, cuts, member, wanted)
        if dataset.disk_format != "HDF5":
            return None
        if stored.chunk:
            slow = any(found.filters().values()) or found.chunking()[-1] < found.shape[-1]
            key = hashlib.sha256(repr((path, version[1:3], name, cuts, member, wanted)).encode()).hexdigest()
            if not (slow and scratch):
                return None
            # Not through the map, which would come to hold the whole file.
            with netCDF4.Dataset(path) as unmapped:
                again = StoredArray(unmapped[name], dimensions or found.dimensions, cuts, member, wanted)
                return _unpacked(again, scratch / key)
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
