"""A variable whose numbers lie one after another in a file, and are read and written with no library.

HDF5 lets one thread in at a time, and passes short runs through a buffer many times their size.
"""

import ctypes
import math
import mmap
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from enkf_tasks.ensemble.encoding import Encoding
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.grid import Block

# So many values are mapped at once, and so many are looked at while they are in the cache.
_WINDOW, _PIECE = 2**22, 2**20


@lru_cache(maxsize=64)
def _runs(shape: tuple[int, ...], spans: tuple[tuple[int, int], ...]) -> list[int]:
    """The flat index at which each unbroken run of a block begins. All are equally long."""
    last = max([0, *(axis for axis, span in enumerate(spans) if span != (0, shape[axis]))])
    starts = [0]
    for axis, (size, (first, stop)) in enumerate(zip(shape, spans, strict=True)):
        starts = [
            start * size + i for start in starts for i in range(first, stop if axis < last else first + 1)
        ]
    return starts


@dataclass(frozen=True)
class Flat:
    """Gives and takes raw numbers as a StoredArray does. `shape` has the members first.

    A copy that is still to be filled reads from what it was `before`. With no `descriptor`, each call opens
    the file.
    """

    path: str
    offset: int
    dtype: np.dtype
    shape: tuple[int, ...]
    encoding: Encoding
    before: "Flat | None" = None
    descriptor: int | None = None

    @property
    def end(self) -> int:
        return self.offset + math.prod(self.shape) * self.dtype.itemsize

    def _cut_short(self) -> EnkfError:
        return EnkfError(f"{self.path} was cut short while in use. Write or copy it again.")

    def _move(
        self, members: slice, block: Block, raw: np.ndarray, flags: int, call: Callable[..., int]
    ) -> None:
        """Between the file and `raw`, with `call` as os.preadv or os.pwritev."""
        starts = _runs(self.shape, tuple([(part.start, part.stop) for part in (members, *block)]))
        rows, size = raw.reshape(len(starts), -1), raw.itemsize
        length = rows.shape[1] * size
        descriptor = os.open(self.path, flags) if self.descriptor is None else self.descriptor
        try:
            for row, start in zip(rows, starts, strict=True):
                done = count = call(descriptor, (row,), offset := self.offset + size * start)
                while done < length:
                    if not count:
                        raise self._cut_short()
                    done += (count := call(descriptor, (row.view("u1")[done:],), offset + done))
        finally:
            if self.descriptor is None:
                os.close(descriptor)

    def read(self, members: slice, block: Block, room: np.ndarray | None = None) -> np.ndarray:
        """Into `room`, if that is of the stored type."""
        if self.before:
            return self.before.read(members, block, room)
        if room is None or room.dtype != self.dtype or not room.flags.c_contiguous:
            room = np.empty([part.stop - part.start for part in (members, *block)], self.dtype)
        self._move(members, block, room, os.O_RDONLY, os.preadv)
        return room

    def write(self, members: slice, block: Block, raw: np.ndarray) -> None:
        # Never through a map, by which a full disk would be a signal and not an error.
        self._move(members, block, np.ascontiguousarray(raw, self.dtype), os.O_WRONLY, os.pwritev)

    def _mapped(self, first: int, stop: int) -> np.ndarray:
        """Raw numbers by their flat index. They leave this process's memory along with the array."""
        start = self.offset + first * self.dtype.itemsize
        skipped = start % mmap.ALLOCATIONGRANULARITY
        with open(self.path, "rb", buffering=0) as file:
            if os.fstat(file.fileno()).st_size < self.end:
                raise self._cut_short()
            length = skipped + (stop - first) * self.dtype.itemsize
            mapped = mmap.mmap(file.fileno(), length, prot=mmap.PROT_READ, offset=start - skipped)
        return np.frombuffer(mapped, self.dtype, offset=skipped)

    def take(self, member: int, cells: np.ndarray) -> np.ndarray:
        """Raw numbers at some flat indices, which rise, of the grid."""
        base = member * math.prod(self.shape[1:])
        edges = np.searchsorted(cells, np.arange(cells[0] + _WINDOW, cells[-1] + 1, _WINDOW))
        parts = (part for part in np.split(cells, edges) if len(part))
        # As plain bytes, since `take` would first copy all of an array that is not aligned.
        plain = f"V{self.dtype.itemsize}"
        taken = [self._mapped(base + p[0], base + p[-1] + 1).view(plain).take(p - p[0]) for p in parts]
        return np.concatenate(taken).view(self.dtype)

    def is_complete(self) -> bool:
        """True only if every value is there. One pass, which ends at the first doubt."""
        size, encoding = math.prod(self.shape), self.encoding
        line, room = replace(self, shape=(size,)), np.empty(_PIECE, self.dtype)
        for first in range(0, size, _PIECE):
            piece = room[: size - first]
            line._move(slice(first, first + len(piece)), (), piece, os.O_RDONLY, os.preadv)
            piece = piece.astype(encoding.dtype, copy=False)
            low, high = piece.min(), piece.max()
            if not -np.inf < low <= high < np.inf or any(low <= each <= high for each in encoding.missing):
                return False
        return True


def reserve(descriptor: int, size: int) -> None:
    """Where the system can: finding room for each run as it comes adds half to the time of writing it."""
    # os.posix_fallocate would write every block where the file system has no such call.
    if allocate := getattr(ctypes.CDLL(None), "fallocate64", None):
        allocate(descriptor, 0, ctypes.c_int64(0), ctypes.c_int64(size))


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
