"""The one routine that applies weights to stored members, for the filter and the smoother alike."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from enkf_tasks.grids.grid import Block, Grid
from enkf_tasks.grids.places import Places
from enkf_tasks.grids.variable import Variable
from enkf_tasks.settings import MemberFile
from enkf_tasks.storage import blocks
from enkf_tasks.storage.members import Ensemble, copies
from enkf_tasks.storage.work import Arrays, Compute, Put

Change = Callable[[Variable, np.ndarray], np.ndarray]
"""Gives the new values of a variable from its old ones, both (points, cells per point, N).

With a static ensemble, its states follow the members of each state variable, in both.
"""

Prepare = Callable[[Grid, np.ndarray], Change]
"""Makes the Change for some points of the grid along which X5 varies: columns, or else cells."""


class Transformation:
    """Writes each target as a copy of its file with the variables changed. A part is a block of all members.

    Where one X5 serves a whole variable, a block is treated as the single point of a grid with no axes.
    A cell that some member lacks, or that has no position, is left alone. The counts are, by variable, of
    the values that had to be brought inside its bounds or its file's packed range.
    """

    def __init__(
        self,
        files: Sequence[MemberFile],
        targets: Sequence[Path],
        variables: Sequence[Variable],
        places: Places,
        prepare: Prepare,
        static: Sequence[MemberFile] = (),
    ) -> None:
        self._files, self._static = files, static
        self._variables, self._places, self._prepare = variables, places, prepare
        width = sum(file.count for file in (*files, *static))
        self._blocks: list[tuple[Grid, Block]] = []
        for grid in dict.fromkeys(variable.grid for variable in variables):
            axes = places.varying(grid)
            cut = blocks.column_blocks(grid, axes, width) if axes else blocks.cell_blocks(grid, width)
            self._blocks += [(grid, block) for block in cut]
        self.parts, self.outputs = len(self._blocks), targets

    def _on(self, grid: Grid) -> list[Variable]:
        return [variable for variable in self._variables if variable.grid is grid]

    def _compute(self, source: Ensemble, static: Ensemble, part: int) -> Arrays:
        (grid, block), members = self._blocks[part], source.size
        axes = self._places.varying(grid)
        along = grid.part(axes)
        points = along.cells(tuple(block[i] for i in axes)) if axes else np.zeros(1, np.intp)
        change, order = (
            self._prepare(along, points),
            [
                *axes,
                *(i for i in range(len(block)) if i not in axes),
            ],
        )
        unplaced = ~np.broadcast_to(grid.placed, grid.shape)[block].transpose(order)[..., None]
        members_last = [*(axis + 1 for axis in order), 0]
        found = {}
        for variable in self._on(grid):
            old = np.ascontiguousarray(source.read(variable, block).transpose(members_last))
            dry = np.isnan(old).any(axis=-1, keepdims=True) | unplaced
            A = np.where(dry, 0, old).reshape(len(points), -1, members)
            if static.size and variable.is_state:
                states = np.where(dry, 0, static.read(variable, block).transpose(members_last))
                A = np.concatenate([A, states.reshape(*A.shape[:2], -1)], axis=-1)
            new = variable.updated(A, partial(change, variable))[..., :members].reshape(old.shape)
            inside = variable.clip(new)
            clipped = (
                ((inside != new) & ~dry).reshape(-1, members).sum(axis=0)
                if inside is not new
                else np.zeros(members)
            )
            found[f"clipped/{variable.name}"] = clipped
            found[f"values/{variable.name}"] = np.where(dry, old, inside).transpose(
                np.argsort(members_last).tolist()
            )
        return found

    @contextmanager
    def reading(self) -> Iterator[Compute]:
        with Ensemble(self._files) as source, Ensemble(self._static) as static:
            yield partial(self._compute, source, static)

    @contextmanager
    def writing(self, outputs: range) -> Iterator[Put]:
        own = slice(outputs.start, outputs.stop)
        members = slice(*(sum(file.count for file in self._files[:edge]) for edge in (own.start, own.stop)))
        with copies(self._files[own], self.outputs[own]) as target:

            def put(part: int, found: Arrays) -> dict[str, int]:
                grid, block = self._blocks[part]
                return {
                    each.name: (
                        int(found[f"clipped/{each.name}"][members].sum())
                        + target.write(each, block, found[f"values/{each.name}"][members])
                    )
                    for each in self._on(grid)
                }

            yield put
