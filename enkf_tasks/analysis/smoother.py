"""The weights of the ensemble Kalman smoother (EnKS): those of the later cycles, applied one after another.

No inflation enters them (Evensen 2003, appendix D).
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import reduce
from itertools import groupby
from operator import attrgetter
from pathlib import Path
from typing import Self

import numpy as np

from enkf_tasks.analysis.apply import Locator, PointWeights
from enkf_tasks.analysis.context import Assimilation
from enkf_tasks.grids.grid import Grid
from enkf_tasks.grids.interpolation import Stencil
from enkf_tasks.grids.places import Places
from enkf_tasks.grids.variable import Variable
from enkf_tasks.maths.update import SmootherStep, prepend_cycle, smooth
from enkf_tasks.parallel import chunks
from enkf_tasks.parallel.graph import Arrays, Compute, Write
from enkf_tasks.store.folder import CycleFolder
from enkf_tasks.store.weights import Weights, new_matrices


@dataclass(frozen=True)
class SmootherWeights:
    """The weights of the `later` cycles, in order. The increment from j cycles ahead counts decay^j."""

    later: Sequence[Weights]
    decay: float
    places: Places
    members: int

    @classmethod
    def of(cls, assimilation: Assimilation, ahead: Sequence[CycleFolder], decay: float, members: int) -> Self:
        later = [Weights.of(each) for each in ahead]
        # Cycles with the same places share the object, so that a point is found among them only once.
        later = [
            replace(w, places=later[0].places) if w.places.same_as(later[0].places) else w for w in later
        ]
        return cls(later, decay, assimilation.columns, members)

    def steps(self, locate: Locator) -> Iterator[SmootherStep]:
        """Yield each cycle's X5 - I at some points. They must be interpolated before they are multiplied."""
        for places, group in groupby(self.later, attrgetter("places")):
            stencil = locate(places)
            yield from (weights.step_at(stencil) for weights in group)

    def at(self, locate: Locator) -> PointWeights:
        """Return the product of the later weights at some points.

        It holds one cycle's matrices at a time, and can be applied only once.
        """
        return _LaterWeights(self, self.steps(locate))

    def around(self, grid: Grid, points: np.ndarray) -> Callable[[Variable], PointWeights]:
        def locate(places: Places) -> Stencil:
            return places.around(grid, points)

        if len(self.later) * len(points) * self.members**2 > 4 * chunks.BATCH_VALUES:
            return lambda _: self.at(locate)
        # The weights of a short lag are brought to the points once, for all variables.
        chain = _LaterWeights(self, list(self.steps(locate)))
        return lambda _: chain


@dataclass(frozen=True)
class _LaterWeights(PointWeights):
    """The product X5(k+1) @ X5(k+2) @ ... at some points."""

    weights: SmootherWeights
    steps: Iterable[SmootherStep]

    def __rmatmul__(self, A: np.ndarray) -> np.ndarray:
        return smooth(A, self.steps, self.weights.decay, (each.shared for each in self.weights.later))


class RunningProduct:
    """Writes to `target` the weights of `first` times the product `after` it, at every column.

    Going backwards in time with this product, the smoother takes in all later cycles at the cost of one.
    """

    def __init__(
        self,
        assimilation: Assimilation,
        members: int,
        first: CycleFolder,
        after: CycleFolder | None,
        target: CycleFolder,
        decay: float,
    ) -> None:
        self._first, self._after = Weights.of(first), Weights.of(after) if after else None
        self._columns, self._members, self._target, self._decay = assimilation.columns, members, target, decay
        self._needed = np.flatnonzero(assimilation.columns.needed)
        located = len(self._needed) - int(assimilation.columns.needed[-1])
        size = max(1, chunks.BATCH_VALUES // members**2)
        self._batches = [slice(start, min(start + size, located)) for start in range(0, located, size)]
        if assimilation.columns.needed[-1]:
            self._batches.append(slice(located, located + 1))
        self.chunks = len(self._batches)
        self.outputs: Sequence[Path] = [target.x5]

    def _compute(self, chunk: int) -> Arrays:
        first, after, rows = self._first, self._after, self._batches[chunk]
        D = first.at(first.places.around_places(self._columns, self._needed[rows]))
        zeros = np.zeros((rows.stop - rows.start, self._members, self._members))
        later, shared = (after.rows(rows), after.shared) if after else (zeros, None)
        return {
            "D": prepend_cycle(
                zeros if D is None else D.astype(float), later, self._decay, first.shared, shared
            )
        }

    @contextmanager
    def reading(self) -> Iterator[Compute]:
        yield self._compute

    @contextmanager
    def writing(self, outputs: range) -> Iterator[Write]:
        with new_matrices(
            self._target.x5, (len(self._needed), self._members, self._members), "f8", self._target.durable
        ) as store:
            yield lambda chunk, found: store(self._batches[chunk].start, found["D"])
        mixings = [each.shared for each in (self._first, self._after) if each and each.shared is not None]
        shared = reduce(np.matmul, mixings) if mixings else None
        Weights(self._target.x5, self._columns, self._needed, shared).write(self._target, {}, {})
