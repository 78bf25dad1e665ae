"""Cutting the state into chunks and tiles, and fitting the chunks and the threads into `memory`.

A chunk is what one task reads, and a tile is the part of it that is multiplied by its weights at once. A
block is a tuple of slices, which selects the cells of either. Neither `memory` nor the number of cores
changes a result, because a chunk is updated tile by tile and the tiles depend on neither.
"""

import ctypes
import itertools
import math
from collections.abc import Sequence
from functools import cache

from enkf_tasks.grids.grid import Block, Grid

# Each size counts values over all members. The last two set the order of sums, and so the rounding.
# A chunk is read from the files at once: 16 MB of float64. A task holds a handful of such arrays.
CHUNK_VALUES = 2**21
# A tile of a chunk is multiplied by its weights at once, and should fit the processor's cache.
TILE_VALUES = 2**20
# A batch of places or of observations has its N by N matrices in memory at once.
BATCH_VALUES = 2**21
_FEWEST_LEVELS = 48
# Beside its chunk, a thread holds this much for the arrays of a tile or of a batch of places.
_WORKING_MB = 40
# These options are defined in glibc's malloc.h.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def widened(shape: Sequence[int], unit: Sequence[int], axes: Sequence[int], count: int) -> list[int]:
    """Return the sides of a block made of at least one and at most `count` whole units, laid along `axes`.

    Later axes fill up first, so that the block's cells stay contiguous on disk.
    """
    sides = list(unit)
    for axis in reversed(axes):
        units = -(-shape[axis] // unit[axis])
        parts = -(-units // max(count, 1))
        sides[axis] = min(-(-units // parts) * unit[axis], shape[axis])
        count //= units
    return sides


def cut(block: Block, sides: Sequence[int]) -> list[Block]:
    """Return the smaller blocks with these `sides` that together cover a block."""
    cuts = (
        [slice(first, min(first + side, part.stop)) for first in range(part.start, part.stop, side)]
        for part, side in zip(block, sides, strict=True)
    )
    return list(itertools.product(*cuts))


def split(grid: Grid, cells: int) -> list[Block]:
    """Return blocks that cover the grid, each of at most this many `cells`."""
    return cut(grid.whole, widened(grid.shape, [1] * len(grid.axes), range(len(grid.axes)), cells))


def cell_blocks(grid: Grid, members: int) -> list[Block]:
    """Return blocks that cover the grid, each of which makes one chunk of this many members."""
    return split(grid, CHUNK_VALUES // members)


def tile_sides(grid: Grid, varying: Sequence[int], members: int) -> list[int]:
    """Return the sides of a tile, which should fit the processor's cache.

    A tile has an N by N matrix for each point along the `varying` axes. A deep column is cut into slabs of
    about N levels. Otherwise a chunk would hold so few columns that they came from a file a few bytes at a
    time.
    """
    shape, every = grid.shape, range(len(grid.axes))
    if not varying:
        return widened(shape, [1] * len(shape), every, TILE_VALUES // (2 * members))
    ones = [1 if axis <= varying[-1] else shape[axis] for axis in every]
    slower = [axis for axis in range(varying[-1]) if axis not in varying]
    slab = widened(shape, ones, slower, slab_cells(members) // math.prod(ones))
    return widened(shape, slab, varying, TILE_VALUES // (members * max(math.prod(slab), members)))


def slab_cells(members: int) -> int:
    """Return the most cells of one column that a tile holds."""
    return max(members, _FEWEST_LEVELS)


def member_groups(members: range, cells: int) -> list[range]:
    """Return the members in groups that each fit a chunk, with at least one whole member in each."""
    size = max(1, CHUNK_VALUES // cells)
    return [members[first : first + size] for first in range(0, len(members), size)]


def chunk_values(megabytes: int | None) -> int:
    """Return the most values, over all members, that a chunk of the update holds within `megabytes`.

    A chunk that is larger than the default is no faster.
    """
    most = 4 * CHUNK_VALUES
    return most if megabytes is None else min(megabytes * 10**6 // 64, most)


def threads_within(megabytes: int | None, cores: int) -> int:
    """Return how many of the `cores` can work at once within `megabytes`."""
    if megabytes is None:
        return cores
    return max(1, min(cores, int(megabytes / (_WORKING_MB + 8e-6 * chunk_values(megabytes)))))


@cache
def reuse_freed_memory() -> None:
    """Make glibc keep freed memory for the rest of the process. Other C libraries are left as they are.

    By default each array of some MB goes back to the system when it is freed, and the next one is faulted in
    page by page, which takes longer than the arithmetic on it. The same goes for the buffer with which NetCDF
    opens a file. See mallopt(3).
    """
    library = ctypes.CDLL(None)
    if hasattr(library, "gnu_get_libc_version"):
        library.mallopt(_M_MMAP_THRESHOLD, 2**25)
        library.mallopt(_M_TRIM_THRESHOLD, 2**26)
