"""A variable whose numbers lie one after another in a file, and are read and written with no library.

HDF5 lets one thread in at a time, and passes short runs through a buffer many times their size.
"""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.grid import Block
from enkf_tasks.storage.encoding import Encoding


@lru_cache(maxsize=16)
def _runs(shape: tuple[int, ...], spans: tuple[tuple[int, int], ...]) -> list[int]:
    """The flat index at which each unbroken run of a block begins. All are equally long."""
    last = max([0, *(axis for axis, span in enumerate(spans) if span != (0, shape[axis]))])
    ranges = [np.arange(*span) for span in spans[:last]] + [np.array([first]) for first, _ in spans[last:]]
    return np.ravel(np.ravel_multi_index(np.ix_(*ranges), shape)).tolist()


@contextmanager
def _opened(path: str, flags: int) -> Iterator[int]:
    descriptor = os.open(path, flags)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


@dataclass(frozen=True)
class Flat:
    """Gives and takes raw numbers as a StoredArray does. `shape` has the members first.

    A copy that is still to be filled reads from what it was `before`.
    """

    path: str
    offset: int
    dtype: np.dtype
    shape: tuple[int, ...]
    encoding: Encoding
    before: "Flat | None" = None

    @property
    def end(self) -> int:
        return self.offset + math.prod(self.shape) * self.dtype.itemsize

    def _pieces(self, members: slice, block: Block, raw: np.ndarray) -> Iterator[tuple[memoryview, int]]:
        starts = _runs(self.shape, tuple([(part.start, part.stop) for part in (members, *block)]))
        data, size, offset = raw.reshape(-1).view("u1").data, self.dtype.itemsize, self.offset
        length = len(data) // len(starts)
        return ((data[i * length : (i + 1) * length], offset + size * at) for i, at in enumerate(starts))

    def read(self, members: slice, block: Block, room: np.ndarray | None = None) -> np.ndarray:
        """Into `room`, if that is of the stored type."""
        if self.before:
            return self.before.read(members, block, room)
        if room is None or room.dtype != self.dtype or not room.flags.c_contiguous:
            room = np.empty([part.stop - part.start for part in (members, *block)], self.dtype)
        with _opened(self.path, os.O_RDONLY) as descriptor:
            for data, offset in self._pieces(members, block, room):
                while (count := os.preadv(descriptor, [data], offset)) < len(data):
                    if not count:
                        raise EnkfError(f"{self.path} was cut short while in use. Write or copy it again.")
                    data, offset = data[count:], offset + count
        return room

    def write(self, members: slice, block: Block, raw: np.ndarray) -> None:
        with _opened(self.path, os.O_WRONLY) as descriptor:
            for data, offset in self._pieces(members, block, np.ascontiguousarray(raw, self.dtype)):
                while (count := os.pwrite(descriptor, data, offset)) < len(data):
                    data, offset = data[count:], offset + count


def offset_in(path: str, name: str, shape: tuple[int, ...], dtype: np.dtype) -> tuple[int, np.dtype] | None:
    """Where the numbers of an HDF5 dataset begin, and their stored type. None unless in one piece."""
    # Not at the top, since the member job does without it.
    from h5py import h5d, h5f

    file = h5f.open(os.fsencode(path), h5f.ACC_RDONLY)
    try:
        found = h5d.open(file, name.encode())
        offset, alike = found.get_offset(), (found.shape, found.dtype.str[1:]) == (shape, dtype.str[1:])
        # A link may lead to another file.
        own = found.fileno == file.fileno
        whole = found.get_storage_size() == math.prod(shape) * dtype.itemsize
        return (offset, found.dtype) if offset is not None and alike and own and whole else None
    except KeyError:
        # NetCDF renames a variable that shares its name with a dimension.
        return None
    finally:
        found = None
        file.close()
