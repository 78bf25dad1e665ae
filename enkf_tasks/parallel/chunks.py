"""Cutting the state into chunks and tiles, whose sizes never depend on the number of cores."""

import ctypes
import itertools
import math
from collections.abc import Sequence
from functools import cache

from enkf_tasks.grids.grid import Block, Grid
from enkf_tasks.parallel import chunks

# Each size counts values over all members. The last two set the order of sums, and so the rounding.
# A chunk is read from the files at once: 16 MB of float64. A task holds a handful of such arrays.
CHUNK_VALUES = 2**21
# A tile of a chunk is multiplied by its weights at once, and should fit the processor's cache.
TILE_VALUES = 2**20
# A batch of places or of observations has its N by N matrices in memory at once.
BATCH_VALUES = 2**21
_FEWEST_LEVELS = 48


def widened(shape: Sequence[int], unit: Sequence[int], axes: Sequence[int], count: int) -> list[int]:
    """The sides of a block of at most `count` whole units, and at least one, laid along `axes`.

    Later axes fill up first, so that blocks stay contiguous on disk.
    """
    sides = list(unit)
    for axis in reversed(axes):
        units = -(-shape[axis] // unit[axis])
        parts = -(-units // max(count, 1))
        sides[axis] = min(-(-units // parts) * unit[axis], shape[axis])
        count //= units
    return sides


def cut(block: Block, sides: Sequence[int]) -> list[Block]:
    cuts = (
        [slice(first, min(first + side, part.stop)) for first in range(part.start, part.stop, side)]
        for part, side in zip(block, sides, strict=True)
    )
    return list(itertools.product(*cuts))


def split(grid: Grid, cells: int) -> list[Block]:
    """Blocks of at most so many cells."""
    return cut(grid.whole, widened(grid.shape, [1] * len(grid.axes), range(len(grid.axes)), cells))


def cell_blocks(grid: Grid, members: int) -> list[Block]:
    return split(grid, CHUNK_VALUES // members)


def tile_sides(grid: Grid, varying: Sequence[int], members: int) -> list[int]:
    """A piece of the state that is updated at once, and fits the processor's cache.

    It has an N by N matrix for each point along the `varying` axes. A deep column is cut into slabs of about
    N levels, or else a block would hold so few columns that a file gave them a few bytes at a time.
    """
    shape, every = grid.shape, range(len(grid.axes))
    if not varying:
        return widened(shape, [1] * len(shape), every, TILE_VALUES // (2 * members))
    ones = [1 if axis <= varying[-1] else shape[axis] for axis in every]
    slower = [axis for axis in range(varying[-1]) if axis not in varying]
    slab = widened(shape, ones, slower, slab_cells(members) // math.prod(ones))
    return widened(shape, slab, varying, TILE_VALUES // (members * max(math.prod(slab), members)))


def slab_cells(members: int) -> int:
    return max(members, _FEWEST_LEVELS)


def member_groups(members: range, cells: int) -> list[range]:
    """As many whole members at a time as fit a block, and at least one."""
    size = max(1, CHUNK_VALUES // cells)
    return [members[first : first + size] for first in range(0, len(members), size)]


# Neither changes a result, since a block is updated tile by tile, and tiles depend on the grid alone.

# What a thread holds beside its block: the arrays of a tile, or of a batch of places.
_WORKING_MB = 40
# From glibc's malloc.h.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def block_values(megabytes: int | None) -> int:
    """Over all members. Past the default, a larger block is no faster."""
    most = 4 * chunks.CHUNK_VALUES
    return most if megabytes is None else min(megabytes * 10**6 // 64, most)


def threads_within(megabytes: int | None, cores: int) -> int:
    if megabytes is None:
        return cores
    return max(1, min(cores, int(megabytes / (_WORKING_MB + 8e-6 * block_values(megabytes)))))


@cache
def reuse_freed_memory() -> None:
    """For the rest of the process. See mallopt(3); other C libraries are left as they are.

    By default each array of some MB goes back to the system when freed, and the next one is faulted in page
    by page, which takes longer than the arithmetic on it. So does the buffer with which NetCDF opens a file.
    """
    library = ctypes.CDLL(None)
    if hasattr(library, "gnu_get_libc_version"):
        library.mallopt(_M_MMAP_THRESHOLD, 2**25)
        library.mallopt(_M_TRIM_THRESHOLD, 2**26)
