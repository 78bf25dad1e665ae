"""The one routine that applies weights to stored members, for the filter and the smoother alike."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np

from enkf_tasks.ensemble.access import Access
from enkf_tasks.ensemble.copies import copies
from enkf_tasks.ensemble.members import Ensemble
from enkf_tasks.grids.grid import Block, Grid
from enkf_tasks.grids.places import Places
from enkf_tasks.grids.variable import Variable
from enkf_tasks.parallel import chunks
from enkf_tasks.parallel.graph import Arrays, Compute, Put
from enkf_tasks.parallel.memory import block_values
from enkf_tasks.plan import MemberFile

Change = Callable[[Variable, np.ndarray], np.ndarray]
"""Gives the new values of a variable from its old ones, both (points, cells per point, N).

With a static ensemble, its states follow the members of each state variable, in both. It may put the new
values in the place of the old, unless the variable has a transform.
"""

Prepare = Callable[[Grid, np.ndarray], Change]
"""Makes the Change for some points of the grid along which X5 varies: columns, or else cells."""


@dataclass(frozen=True)
class _Part:
    """A block of some variables of one grid, and the sides of the tiles in which it is changed."""

    variables: Sequence[Variable]
    block: Block
    tile: Sequence[int]


def _changed(
    variable: Variable,
    change: Change,
    values: np.ndarray,
    static: np.ndarray | None,
    points: int,
    unplaced: np.ndarray | None,
    complete: bool,
) -> tuple[np.ndarray | int, bool]:
    """Changes `values` (N, *cells, *points) in place.

    Returns how many of each member's were clipped, and whether any is missing.
    """
    members, shape = len(values), values.shape
    in_order = all(first >= second for first, second in pairwise(values.strides))
    # The order of its axes in memory, and so of each sum, must not depend on the block that the tile lies in.
    old, dry = values if in_order else np.ascontiguousarray(values), unplaced
    if gaps := not complete and bool(np.isnan(old.min())):
        dry = np.isnan(old).any(axis=0) | (False if unplaced is None else unplaced)
    if static is not None:
        old = np.ascontiguousarray(np.concatenate([old, static]))
    if dry is not None:
        old = np.where(dry, 0, old)
    new = variable.updated(old.reshape(len(old), -1, points).T, partial(change, variable))[..., :members]
    inside, wet = variable.clip(new), True if dry is None else ~dry
    count = 0 if inside is new else ((inside != new).T.reshape(shape) & wet).reshape(members, -1).sum(axis=1)
    if not np.may_share_memory(inside, values):
        np.copyto(values, inside.T.reshape(shape), where=wet)
    return count, gaps


class Transformation:
    """Writes each target as a copy of its file with the variables changed. A part is a block of all members.

    Where one X5 serves a whole variable, a tile is treated as the single point of a grid with no axes.
    A cell that some member lacks, or that has no position, is left alone. The counts are, by variable, of
    the values that had to be brought inside its bounds or its file's packed range. The variables that are
    named as `complete` are known to lack no cell.
    """

    def __init__(
        self,
        files: Sequence[MemberFile],
        targets: Sequence[Path],
        variables: Sequence[Variable],
        places: Places,
        prepare: Prepare,
        static: Sequence[MemberFile] = (),
        memory: int | None = None,
        access: Access | None = None,
        complete: Collection[str] = (),
    ) -> None:
        self._files, self._static, self._access = files, static, access or Access()
        self._variables, self._places, self._prepare, self._complete = variables, places, prepare, complete
        width = sum(file.count for file in (*files, *static))
        self._parts: list[_Part] = []
        for grid in dict.fromkeys(variable.grid for variable in variables):
            own, axes = [variable for variable in variables if variable.grid is grid], places.varying(grid)
            tile = chunks.tile_sides(grid, axes, width)
            # Variables that are changed together share the work of bringing X5 to their columns.
            levels = math.prod(side for axis, side in enumerate(tile) if axis not in axes)
            together = max(1, chunks.slab_cells(width) // levels)
            for group in (own[first : first + together] for first in range(0, len(own), together)):
                tiles = block_values(memory) // (math.prod(tile) * width * len(group))
                # Along the columns first, which lengthens the runs in a file.
                order = [*(axis for axis in range(len(tile)) if axis not in axes), *axes]
                sides = chunks.widened(grid.shape, tile, order, tiles)
                self._parts += [_Part(group, block, tile) for block in chunks.cut(grid.whole, sides)]
        self.parts, self.outputs = len(self._parts), targets

    def _compute(self, source: Ensemble, static: Ensemble, number: int) -> Arrays:
        part = self._parts[number]
        grid, block = part.variables[0].grid, part.block
        axes = self._places.varying(grid)
        along, order = grid.part(axes), [*(i for i in range(len(block)) if i not in axes), *axes]
        members_first = [0, *(axis + 1 for axis in order)]
        values, states, clipped, gaps = {}, {}, {}, dict.fromkeys(part.variables, False)
        for each in part.variables:
            # A logarithm would magnify the rounding of float32.
            dtype = np.float64 if each.transform else source.precision(each)
            values[each] = source.read(each, block, dtype=dtype, complete=each.name in self._complete)
            clipped[each] = np.zeros(source.size)
            if static.size and each.is_state:
                states[each] = static.read(each, block, dtype=dtype)
        unplaced = ~np.broadcast_to(grid.placed, grid.shape)[block] if grid.mesh else None
        change = None
        for tile in chunks.cut(block, part.tile):
            points = along.cells(tuple(tile[i] for i in axes)) if axes else np.zeros(1, np.intp)
            if axes or not change:
                change = self._prepare(along, points)
            at = tuple([slice(t.start - b.start, t.stop - b.start) for t, b in zip(tile, block, strict=True)])
            lost = unplaced[at].transpose(order) if unplaced is not None and unplaced[at].any() else None
            for each, own in values.items():
                others = states[each][:, *at].transpose(members_first) if each in states else None
                here, complete = own[:, *at].transpose(members_first), each.name in self._complete
                count, missing = _changed(each, change, here, others, len(points), lost, complete)
                clipped[each] += count
                gaps[each] |= missing
        found = {f"values/{each.name}": own for each, own in values.items()}
        found |= {f"gaps/{each.name}": np.array([missing]) for each, missing in gaps.items()}
        return found | {f"clipped/{each.name}": counts for each, counts in clipped.items()}

    @contextmanager
    def reading(self) -> Iterator[Compute]:
        with (
            Ensemble(self._files, access=self._access) as source,
            Ensemble(self._static, access=self._access) as static,
        ):
            yield partial(self._compute, source, static)

    @contextmanager
    def writing(self, outputs: range) -> Iterator[Put]:
        own = slice(outputs.start, outputs.stop)
        members = slice(*(sum(file.count for file in self._files[:edge]) for edge in (own.start, own.stop)))
        with copies(self._files[own], self.outputs[own], self._variables, self._access) as target:

            def put(number: int, found: Arrays) -> dict[str, int]:
                part = self._parts[number]
                return {
                    each.name: (
                        int(found[f"clipped/{each.name}"][members].sum())
                        + target.write(
                            each,
                            part.block,
                            found[f"values/{each.name}"][members],
                            found[f"gaps/{each.name}"].item(),
                        )
                    )
                    for each in part.variables
                }

            yield put
