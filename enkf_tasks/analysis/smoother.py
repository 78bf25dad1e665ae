"""The running product of weights, with which the smoother takes in all later cycles at once."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from pathlib import Path

import numpy as np

from enkf_tasks.analysis.context import Assimilation
from enkf_tasks.maths.update import prepend
from enkf_tasks.parallel import chunks
from enkf_tasks.parallel.graph import Arrays, Compute, Put
from enkf_tasks.store.folder import CycleFolder
from enkf_tasks.store.weights import Weights, new_matrices


class Product:
    """Writes to `target` the weights of `first` times the product `after` it, at every column."""

    def __init__(
        self,
        run: Assimilation,
        members: int,
        first: CycleFolder,
        after: CycleFolder | None,
        target: CycleFolder,
        decay: float,
    ) -> None:
        self._first, self._after = Weights.of(first), Weights.of(after) if after else None
        self._columns, self._members, self._target, self._decay = run.columns, members, target, decay
        self._needed = np.flatnonzero(run.columns.needed)
        located = len(self._needed) - int(run.columns.needed[-1])
        size = max(1, chunks.BLOCK_VALUES // members**2)
        self._batches = [slice(start, min(start + size, located)) for start in range(0, located, size)]
        self._batches += [slice(located, located + 1)] * int(run.columns.needed[-1])
        self.parts = len(self._batches)
        self.outputs: Sequence[Path] = [target.x5]

    def _compute(self, part: int) -> Arrays:
        first, after, rows = self._first, self._after, self._batches[part]
        D = first.at(first.places.around_places(self._columns, self._needed[rows]))
        zeros = np.zeros((rows.stop - rows.start, self._members, self._members))
        later, shared = (after.rows(rows), after.shared) if after else (zeros, None)
        return {
            "D": prepend(zeros if D is None else D.astype(float), later, self._decay, first.shared, shared)
        }

    @contextmanager
    def reading(self) -> Iterator[Compute]:
        yield self._compute

    @contextmanager
    def writing(self, outputs: range) -> Iterator[Put]:
        with new_matrices(self._target.x5, (len(self._needed), self._members, self._members), "f8") as store:
            yield lambda part, found: store(self._batches[part].start, found["D"])
        mixings = [each.shared for each in (self._first, self._after) if each and each.shared is not None]
        shared = reduce(np.matmul, mixings) if mixings else None
        Weights(self._target.x5, self._columns, self._needed, shared).write(self._target, {}, {})
