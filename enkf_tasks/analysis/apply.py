"""The one routine that applies weights to stored members, for the filter and the smoother alike.

`MemberUpdate` is work for the graph in `parallel/graph.py`. Each task reads one chunk of all members,
computes A @ X5 in `_multiply`, a tile of the chunk at a time, and writes the chunk to copies of the files.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Protocol

import numpy as np

from enkf_tasks.analysis.context import Assimilation
from enkf_tasks.ensemble.copies import copies
from enkf_tasks.ensemble.members import Ensemble
from enkf_tasks.grids.grid import Block, Grid
from enkf_tasks.grids.interpolation import Stencil
from enkf_tasks.grids.places import Places
from enkf_tasks.grids.variable import Variable
from enkf_tasks.parallel import chunks
from enkf_tasks.parallel.chunks import chunk_values
from enkf_tasks.parallel.graph import Arrays, Compute, Write
from enkf_tasks.plan import MemberFile

Locator = Callable[[Places], Stencil]
"""Finds some fixed points among the given places, and returns the stencil that interpolates to them."""


class PointWeights(ABC):
    """X5 at some points, as an operator on one variable's values A (points, cells per point, N).

    X5 is not formed as a matrix. `A @ X5` is computed as A + anomalies(A) @ (X5 - I), which keeps its digits
    where the mean is far larger than the spread. If there is a static ensemble, its states follow the members
    on the last axis.
    """

    # This makes NumPy hand `A @ X5` to the method below.
    __array_ufunc__ = None

    @abstractmethod
    def __rmatmul__(self, A: np.ndarray) -> np.ndarray: ...


class WeightField(Protocol):
    """X5 as a field, which is known at the `places` and is interpolated between them."""

    @property
    def places(self) -> Places: ...

    def changes(self, variable: Variable) -> bool:
        """Tell whether the weights may change a variable. If not, it is copied with its files."""

    def around(self, grid: Grid, points: np.ndarray) -> Callable[[Variable], PointWeights]:
        """Interpolate the weights to some points of a grid, and return each variable's operator there.

        The variables on that grid share the interpolation. The operator may overwrite the values that it is
        given, unless the variable has a transform.
        """


def _multiply(
    variable: Variable,
    X5: PointWeights,
    values: np.ndarray,
    static: np.ndarray | None,
    points: int,
    unplaced: np.ndarray | None,
    complete: bool,
) -> tuple[np.ndarray | int, bool]:
    """Replace one tile's `values` (N, *cells, *points) by their analysis.

    `unplaced` marks the cells that have no position, and `complete` says that no value is missing. The result
    is how many of each member's values were brought inside the bounds, and whether any value is missing.
    """
    members, shape = len(values), values.shape
    in_order = all(first >= second for first, second in pairwise(values.strides))
    # The order of the tile's axes in memory sets the order of each sum, so it must not depend on the chunk.
    forecast, masked = values if in_order else np.ascontiguousarray(values), unplaced
    if gaps := not complete and bool(np.isnan(forecast.min())):
        masked = np.isnan(forecast).any(axis=0) | (False if unplaced is None else unplaced)
    if static is not None:
        forecast = np.ascontiguousarray(np.concatenate([forecast, static]))
    if masked is not None:
        forecast = np.where(masked, 0, forecast)

    A, restore = variable.anamorphosis(forecast.reshape(len(forecast), -1, points).T)
    A = A @ X5
    analysis = restore(A)[..., :members]

    inside, active, clipped = variable.clip(analysis), True if masked is None else ~masked, 0
    if inside is not analysis:
        clipped = ((inside != analysis).T.reshape(shape) & active).reshape(members, -1).sum(axis=1)
    if not np.may_share_memory(inside, values):
        np.copyto(values, inside.T.reshape(shape), where=active)
    return clipped, gaps


@dataclass(frozen=True)
class _Chunk:
    """What one task reads: a `block` of cells of some variables on one grid, with the sides of its tiles."""

    variables: Sequence[Variable]
    block: Block
    tile: Sequence[int]


def _cut_into_chunks(
    variables: Sequence[Variable], places: Places, members: int, memory: int | None
) -> Iterator[_Chunk]:
    """Yield chunks that fit `memory`. Their tiles do not depend on `memory`, so neither do the results."""
    for grid in dict.fromkeys(variable.grid for variable in variables):
        own, axes = [variable for variable in variables if variable.grid is grid], places.varying(grid)
        tile = chunks.tile_sides(grid, axes, members)
        # Variables in one chunk share the work of bringing X5 to their columns.
        levels = math.prod(side for axis, side in enumerate(tile) if axis not in axes)
        together = max(1, chunks.slab_cells(members) // levels)
        for group in (own[first : first + together] for first in range(0, len(own), together)):
            tiles = chunk_values(memory) // (math.prod(tile) * members * len(group))
            # A chunk grows along the columns first, which lengthens the unbroken runs in a file.
            order = [*(axis for axis in range(len(tile)) if axis not in axes), *axes]
            sides = chunks.widened(grid.shape, tile, order, tiles)
            yield from (_Chunk(group, block, tile) for block in chunks.cut(grid.whole, sides))


class MemberUpdate:
    """Writes each of the `targets` as a copy of one of the `files`, in which the members are A @ X5.

    A cell that some member lacks, or that has no position, is left exactly as it was. Variables named as
    `complete` are known to lack no cell. The work counts, for each variable, the values that had to be
    brought inside its bounds or its file's packed range.
    """

    def __init__(
        self,
        assimilation: Assimilation,
        weights: WeightField,
        files: Sequence[MemberFile],
        targets: Sequence[Path],
        durable: bool,
        static: Sequence[MemberFile] = (),
        complete: Collection[str] = (),
    ) -> None:
        self._weights, self._files, self._static, self._complete = weights, files, static, complete
        self._variables = [variable for variable in assimilation.variables if weights.changes(variable)]
        self._access, self._durable = assimilation.access, durable
        width = sum(file.count for file in (*files, *static))
        self._chunks = list(_cut_into_chunks(self._variables, weights.places, width, assimilation.memory))
        self.chunks, self.outputs = len(self._chunks), targets

    def _read(self, source: Ensemble, static: Ensemble, chunk: _Chunk) -> tuple[Arrays, Arrays]:
        """Return the members' values and the static ensemble's, by variable."""
        values, states = {}, {}
        for each in chunk.variables:
            # A logarithm would magnify the rounding of float32.
            dtype = np.float64 if each.transform else source.precision(each)
            values[each.name] = source.read(
                each, chunk.block, dtype=dtype, complete=each.name in self._complete
            )
            if static.size and each.is_state:
                states[each.name] = static.read(each, chunk.block, dtype=dtype)
        return values, states

    def _compute(self, source: Ensemble, static: Ensemble, number: int) -> Arrays:
        chunk = self._chunks[number]
        values, states = self._read(source, static, chunk)
        grid, block = chunk.variables[0].grid, chunk.block
        # X5 varies along these axes. Where it varies along none, a tile counts as a single point.
        axes = self._weights.places.varying(grid)
        along, order = grid.part(axes), [*(i for i in range(len(block)) if i not in axes), *axes]
        members_first = [0, *(axis + 1 for axis in order)]
        unplaced = ~np.broadcast_to(grid.placed, grid.shape)[block] if grid.mesh else None
        clipped, gaps = {name: np.zeros(source.size) for name in values}, dict.fromkeys(values, False)
        weights_for = None
        for tile in chunks.cut(block, chunk.tile):
            points = along.cells(tuple(tile[i] for i in axes)) if axes else np.zeros(1, np.intp)
            if axes or not weights_for:
                weights_for = self._weights.around(along, points)
            at = tuple([slice(t.start - b.start, t.stop - b.start) for t, b in zip(tile, block, strict=True)])
            own_unplaced = (
                unplaced[at].transpose(order) if unplaced is not None and unplaced[at].any() else None
            )
            for variable in chunk.variables:
                name, X5 = variable.name, weights_for(variable)
                own = values[name][:, *at].transpose(members_first)
                own_static = states[name][:, *at].transpose(members_first) if name in states else None
                count, missing = _multiply(
                    variable, X5, own, own_static, len(points), own_unplaced, name in self._complete
                )
                clipped[name] += count
                gaps[name] |= missing
        found = {f"values/{name}": own for name, own in values.items()}
        found |= {f"gaps/{name}": np.array([missing]) for name, missing in gaps.items()}
        return found | {f"clipped/{name}": counts for name, counts in clipped.items()}

    def _write(self, target: Ensemble, members: slice, number: int, found: Arrays) -> dict[str, int]:
        chunk, counts = self._chunks[number], {}
        for variable in chunk.variables:
            values, gaps, clipped = (
                found[f"{kind}/{variable.name}"] for kind in ("values", "gaps", "clipped")
            )
            beyond = target.write(variable, chunk.block, values[members], gaps.item())
            counts[variable.name] = int(clipped[members].sum()) + beyond
        return counts

    @contextmanager
    def reading(self) -> Iterator[Compute]:
        with (
            Ensemble(self._files, access=self._access) as source,
            Ensemble(self._static, access=self._access) as static,
        ):
            yield partial(self._compute, source, static)

    @contextmanager
    def writing(self, outputs: range) -> Iterator[Write]:
        own = slice(outputs.start, outputs.stop)
        members = slice(*(sum(file.count for file in self._files[:edge]) for edge in (own.start, own.stop)))
        with copies(
            self._files[own], self.outputs[own], self._variables, self._access, self._durable
        ) as target:
            yield partial(self._write, target, members)
