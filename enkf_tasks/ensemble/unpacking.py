"""Unpacking a compressed variable to a scratch file, where it is contiguous, and packing it again.

A block of columns cuts through every chunk of a compressed file, which would therefore be decompressed once
for each block. `enkf analyse` unpacks such variables when it first looks at them, and then reads the copy.
"""

import hashlib
import math
import os
from dataclasses import replace
from pathlib import Path

from enkf_tasks.ensemble.contiguous import ContiguousDataset
from enkf_tasks.ensemble.subset import RawArray, StoredArray, Subset
from enkf_tasks.parallel import chunks
from enkf_tasks.store.atomic import writing


def _transfer(source: RawArray, target: RawArray, packed: StoredArray) -> None:
    """Copy all numbers, in blocks that cut none of the chunks in which `packed` is stored."""
    shape, chunk = packed.shape, packed.chunk or [1] * len(packed.shape)
    sides = chunks.widened(shape, chunk, range(len(shape)), chunks.CHUNK_VALUES // math.prod(chunk))
    for members, *block in chunks.cut(tuple(slice(0, size) for size in shape), sides):
        target.write(members, tuple(block), source.read(members, tuple(block)))


def unpack(packed: StoredArray, path: str, subset: Subset, scratch: Path) -> ContiguousDataset:
    """Return a copy, in the folder `scratch`, of `packed`, which is this subset of the file at `path`."""
    stat = os.stat(path)
    key = (path, stat.st_size, stat.st_mtime_ns, subset.name, subset.cuts, subset.member, subset.axes)
    copy = scratch / hashlib.sha256(repr(key).encode()).hexdigest()
    unpacked = ContiguousDataset(str(copy), 0, packed.dtype.newbyteorder("="), packed.shape, packed.encoding)
    # A dask worker finds there what was unpacked during planning.
    if not copy.exists():
        with writing(copy, durable=False) as partial:
            partial.touch()
            _transfer(packed, replace(unpacked, path=str(partial)), packed)
    return unpacked


def pack(unpacked: ContiguousDataset, packed: StoredArray) -> None:
    """Write the numbers of a scratch file into a member's own file, compressing each chunk once."""
    _transfer(unpacked, packed, packed)
