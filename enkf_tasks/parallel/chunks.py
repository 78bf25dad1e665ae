"""Cutting the state into blocks, and working through them with dask."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

from enkf_tasks.grids.grid import Block, Grid

Item = TypeVar("Item")
Result = TypeVar("Result")

# float64 values per block, over all members: 16 MB. A task holds a handful of such arrays at once.
BLOCK_VALUES = 2**21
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
    return split(grid, BLOCK_VALUES // members)


def tile_sides(grid: Grid, varying: Sequence[int], members: int) -> list[int]:
    """A piece of the state that is updated at once, and fits the processor's cache.

    It has an N by N matrix for each point along the `varying` axes. A deep column is cut into slabs of about
    N levels, or else a block would hold so few columns that a file gave them a few bytes at a time.
    """
    shape, every = grid.shape, range(len(grid.axes))
    if not varying:
        return widened(shape, [1] * len(shape), every, BLOCK_VALUES // (4 * members))
    ones = [1 if axis <= varying[-1] else shape[axis] for axis in every]
    slower = [axis for axis in range(varying[-1]) if axis not in varying]
    slab = widened(shape, ones, slower, slab_cells(members) // math.prod(ones))
    return widened(shape, slab, varying, BLOCK_VALUES // (2 * members * max(math.prod(slab), members)))


def slab_cells(members: int) -> int:
    return max(members, _FEWEST_LEVELS)


def member_groups(members: range, cells: int) -> list[range]:
    """As many whole members at a time as fit a block, and at least one."""
    size = max(1, BLOCK_VALUES // cells)
    return [members[first : first + size] for first in range(0, len(members), size)]


def run_tasks(task: Callable[[Item], Result], items: Sequence[Item], threads: int) -> list[Result]:
    """Each task reads and writes its own block and returns little, so memory holds `threads` blocks."""
    if len(items) < 2 or threads < 2:
        return [task(item) for item in items]
    # The graph is flat, so it needs only dask's scheduler, which imports three times faster than dask.array.
    from concurrent.futures import ThreadPoolExecutor

    from dask.threaded import get

    graph = {f"block-{number:09d}": (partial(task, item),) for number, item in enumerate(items)}
    # A pool of our own, so that after a failure no task is still writing when its files are closed.
    with ThreadPoolExecutor(threads) as pool:
        return list(get(graph, list(graph), pool=pool))
