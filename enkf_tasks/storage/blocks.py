"""Cutting the state into blocks, and working through them with dask."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

from enkf_tasks.grids.grid import Block, Grid

Item = TypeVar("Item")
Result = TypeVar("Result")

# float64 values per block, over all members: 16 MB. A task holds a handful of such arrays at once.
BLOCK_VALUES = 2**21


def split(grid: Grid, axes: Sequence[int], cells: int) -> list[Block]:
    """Blocks that span at most `cells` points of `axes`, and all of every other axis.

    Earlier axes are cut first, so that blocks stay contiguous on disk.
    """
    cuts = [[part] for part in grid.whole]
    for axis in reversed(axes):
        size = grid.shape[axis]
        width = min(max(cells, 1), size)
        cuts[axis] = [slice(first, min(first + width, size)) for first in range(0, size, width)]
        cells //= size
    return list(itertools.product(*cuts))


def cell_blocks(grid: Grid, members: int) -> list[Block]:
    return split(grid, range(len(grid.axes)), BLOCK_VALUES // members)


def column_blocks(grid: Grid, axes: Sequence[int], members: int) -> list[Block]:
    """Blocks cut along `axes` alone, small enough that an N by N matrix at each of their points fits too."""
    depth = grid.size // grid.part(axes).size
    return split(grid, axes, BLOCK_VALUES // (members * max(depth, members)))


def member_groups(members: range, cells: int) -> list[range]:
    """As many whole members at a time as fit a block, and at least one."""
    size = max(1, BLOCK_VALUES // cells)
    return [members[first : first + size] for first in range(0, len(members), size)]


def run_tasks(task: Callable[[Item], Result], items: Sequence[Item], threads: int) -> list[Result]:
    """Each task reads and writes its own block and returns little, so memory holds `threads` blocks."""
    if len(items) < 2:
        return [task(item) for item in items]
    # The graph is flat, so it needs only dask's scheduler, which imports three times faster than dask.array.
    from concurrent.futures import ThreadPoolExecutor

    from dask.threaded import get

    graph = {f"block-{number:09d}": (partial(task, item),) for number, item in enumerate(items)}
    # A pool of our own, so that after a failure no task is still writing when its files are closed.
    with ThreadPoolExecutor(threads) as pool:
        return list(get(graph, list(graph), pool=pool))
