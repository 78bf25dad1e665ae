"""The one routine that applies weights to stored members, for the filter and the smoother alike."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from enkf_tasks.grids.grid import Block, Grid
from enkf_tasks.grids.places import Places
from enkf_tasks.grids.variable import Variable
from enkf_tasks.settings import MemberFile
from enkf_tasks.storage import blocks
from enkf_tasks.storage.members import Ensemble, copies

Change = Callable[[Variable, np.ndarray], np.ndarray]
"""Gives the new values of a variable from its old ones, both (points, cells per point, N).

With a static ensemble, its states follow the members of each state variable, in both.
"""

Prepare = Callable[[Grid, np.ndarray], Change]
"""Makes the Change for some points of the grid along which X5 varies: columns, or else cells."""


def transform_members(
    files: Sequence[MemberFile],
    targets: Sequence[Path],
    variables: Sequence[Variable],
    places: Places,
    prepare: Prepare,
    threads: int,
    static: Sequence[MemberFile] = (),
) -> dict[str, int]:
    """Write each target as a copy of its file with the variables changed, a block at a time.

    Where one X5 serves a whole variable, a block is treated as the single point of a grid with no axes.
    A cell that some member lacks, or that has no position, is left alone. Returns, by variable, how many
    values had to be brought inside its bounds or its file's packed range.
    """
    members = sum(file.count for file in files)
    width = members + sum(file.count for file in static)
    grids = list(dict.fromkeys(variable.grid for variable in variables))
    tasks: list[tuple[Grid, Block]] = []
    for grid in grids:
        axes = places.varying(grid)
        cut = blocks.column_blocks(grid, axes, width) if axes else blocks.cell_blocks(grid, width)
        tasks += [(grid, block) for block in cut]

    with Ensemble(files) as source, Ensemble(static) as past, copies(files, targets) as target:

        def work(task: tuple[Grid, Block]) -> dict[str, int]:
            grid, block = task
            axes = places.varying(grid)
            part = grid.part(axes)
            points = part.cells(tuple(block[i] for i in axes)) if axes else np.zeros(1, np.intp)
            change, order = prepare(part, points), [*axes, *(i for i in range(len(block)) if i not in axes)]
            unplaced = ~np.broadcast_to(grid.placed, grid.shape)[block].transpose(order)[..., None]
            members_last = [*(axis + 1 for axis in order), 0]
            clipped = {}
            for variable in (variable for variable in variables if variable.grid is grid):
                old = np.ascontiguousarray(source.read(variable, block).transpose(members_last))
                dry = np.isnan(old).any(axis=-1, keepdims=True) | unplaced
                A = np.where(dry, 0, old).reshape(len(points), -1, members)
                if static and variable.is_state:
                    states = np.where(dry, 0, past.read(variable, block).transpose(members_last))
                    A = np.concatenate([A, states.reshape(*A.shape[:2], -1)], axis=-1)
                new = variable.updated(A, partial(change, variable))[..., :members].reshape(old.shape)
                inside = variable.clip(new)
                clipped[variable.name] = int(((inside != new) & ~dry).sum()) if inside is not new else 0
                new = np.where(dry, old, inside).transpose(np.argsort(members_last).tolist())
                clipped[variable.name] += target.write(variable, block, new)
            return clipped

        counts = blocks.run_tasks(work, tasks, threads)
    return {variable.name: sum(count.get(variable.name, 0) for count in counts) for variable in variables}
