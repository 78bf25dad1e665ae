"""Reading and writing a contiguous dataset directly, without the library of its format.

HDF5 lets one thread in at a time, and passes short runs of numbers through a buffer many times their size.
"""

import itertools
import math
import mmap
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from enkf_tasks.ensemble.encoding import Encoding
from enkf_tasks.ensemble.subset import RawArray
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.grid import Block

LARGE_VARIABLE = 2**15
_MAPPED_VALUES = 2**22
# So many values stay in the processor's cache between two passes over them.
_SCANNED_VALUES = 2**20


def is_large(values: int) -> bool:
    """Tell whether a variable of so many values in one file repays finding out where they lie."""
    return values > LARGE_VARIABLE


@lru_cache(maxsize=64)
def _runs(shape: tuple[int, ...], spans: tuple[tuple[int, int], ...]) -> list[int]:
    """Return the flat index at which each unbroken run of a block begins. All runs are equally long."""
    last = max([0, *(axis for axis, span in enumerate(spans) if span != (0, shape[axis]))])
    starts = [0]
    for axis, (size, (first, stop)) in enumerate(zip(shape, spans, strict=True)):
        starts = [
            start * size + i for start in starts for i in range(first, stop if axis < last else first + 1)
        ]
    return starts


@dataclass(frozen=True)
class ContiguousDataset(RawArray):
    """Numbers that lie one after another in a file, from the byte `offset` on. `shape` has the members first.

    In a copy that is still being filled, writes go to `path` and reads come from the `original`. Without a
    `descriptor`, each read or write opens the file for itself. If the variable has attributes that new
    values make false, it is `annotated`, and its format has to correct them afterwards.
    """

    path: str
    offset: int
    dtype: np.dtype
    shape: tuple[int, ...]
    encoding: Encoding
    original: "ContiguousDataset | None" = None
    descriptor: int | None = None
    annotated: bool = False

    @property
    def end(self) -> int:
        return self.offset + math.prod(self.shape) * self.dtype.itemsize

    def _cut_short(self) -> EnkfError:
        return EnkfError(f"{self.path} was cut short while in use. Write or copy it again.")

    def _move(
        self, members: slice, block: Block, raw: np.ndarray, flags: int, call: Callable[..., int]
    ) -> None:
        """Move a chunk between the file and `raw`. `call` is os.preadv or os.pwritev."""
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

    def read(self, members: slice, block: Block, out: np.ndarray | None = None) -> np.ndarray:
        """Return a chunk, which is read straight into `out` if that has the stored type."""
        if self.original:
            return self.original.read(members, block, out)
        if out is None or out.dtype != self.dtype or not out.flags.c_contiguous:
            out = np.empty([part.stop - part.start for part in (members, *block)], self.dtype)
        self._move(members, block, out, os.O_RDONLY, os.preadv)
        return out

    def write(self, members: slice, block: Block, raw: np.ndarray) -> None:
        # Through a memory map, a full disk would kill the process by a signal instead of raising an error.
        self._move(members, block, np.ascontiguousarray(raw, self.dtype), os.O_WRONLY, os.pwritev)

    def _mapped(self, first: int, stop: int) -> np.ndarray:
        """Map the numbers between two flat indices. They leave this process's memory along with the array."""
        start = self.offset + first * self.dtype.itemsize
        skipped = start % mmap.ALLOCATIONGRANULARITY
        with open(self.path, "rb", buffering=0) as file:
            if os.fstat(file.fileno()).st_size < self.end:
                raise self._cut_short()
            length = skipped + (stop - first) * self.dtype.itemsize
            mapped = mmap.mmap(file.fileno(), length, prot=mmap.PROT_READ, offset=start - skipped)
        return np.frombuffer(mapped, self.dtype, offset=skipped)

    def take(self, member: int, cells: np.ndarray) -> np.ndarray:
        """Return one member's numbers at some cells, given by their flat indices in ascending order."""
        base = member * math.prod(self.shape[1:])
        edges = np.searchsorted(cells, np.arange(cells[0] + _MAPPED_VALUES, cells[-1] + 1, _MAPPED_VALUES))
        parts = (part for part in np.split(cells, edges) if len(part))
        # They are taken as plain bytes, since NumPy would first copy all of an array that is not aligned.
        plain = f"V{self.dtype.itemsize}"
        taken = [self._mapped(base + p[0], base + p[-1] + 1).view(plain).take(p - p[0]) for p in parts]
        return np.concatenate(taken).view(self.dtype)

    def peaks_if_complete(self) -> list[float] | None:
        """Return None unless all numbers are finite, and no missing value is within the range of a piece."""
        size, encoding = math.prod(self.shape[1:]), self.encoding
        line, buffer = replace(self, shape=(self.shape[0] * size,)), np.empty(_SCANNED_VALUES, self.dtype)
        peaks = [0.0] * self.shape[0]
        for member, first in itertools.product(range(self.shape[0]), range(0, size, _SCANNED_VALUES)):
            piece, start = buffer[: size - first], member * size + first
            line._move(slice(start, start + len(piece)), (), piece, os.O_RDONLY, os.preadv)
            piece = piece.astype(encoding.dtype, copy=False)
            low, high = piece.min(), piece.max()
            if not -np.inf < low <= high < np.inf or any(low <= each <= high for each in encoding.missing):
                return None
            peaks[member] = max(peaks[member], *np.abs(encoding.decode(np.array([low, high]), complete=True)))
        return peaks
