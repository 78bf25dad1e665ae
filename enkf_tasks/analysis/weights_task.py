"""Computing and storing one cycle's weights, as work for the graph in `parallel/graph.py`."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import pairwise
from pathlib import Path

import numpy as np

from enkf_tasks.analysis.context import Assimilation
from enkf_tasks.analysis.solver import Solver
from enkf_tasks.errors import EnkfError
from enkf_tasks.maths import inflation
from enkf_tasks.maths.packing import packed_size
from enkf_tasks.parallel.graph import Arrays, Compute, Write
from enkf_tasks.store.folder import CycleFolder
from enkf_tasks.store.weights import Weights, new_matrices


@contextmanager
def _solving(cycle: int) -> Iterator[None]:
    """Put a failure of the linear algebra into words. Cycles up to 0 stand for an ensemble smoother's."""
    try:
        yield
    except np.linalg.LinAlgError as error:
        which = f"of cycle {cycle}" if cycle > 0 else "of the ensemble smoother"
        raise EnkfError(
            f"The analysis {which} cannot be solved: {error}. Check the size of the members' values, and that"
            " no observation's error is tiny beside their spread."
        ) from None


class WeightsTask:
    """Solves for a cycle's weights and writes them. Each chunk of the work is one batch of places."""

    def __init__(
        self, assimilation: Assimilation, previous: CycleFolder | None, folder: CycleFolder, cycle: int
    ) -> None:
        self._assimilation, self._folder, self._cycle = assimilation, folder, cycle
        with _solving(cycle):
            self._solver = Solver(assimilation, previous, folder, cycle)
        self._batches = self._solver.batches()
        self._reached = np.sort(
            np.concatenate([np.empty(0, np.intp), *(each.places for each in self._batches)])
        )
        self.chunks = len(self._batches)
        self.outputs: Sequence[Path] = [folder.x5]

    @contextmanager
    def reading(self) -> Iterator[Compute]:
        yield self._solve

    def _solve(self, chunk: int) -> Arrays:
        with _solving(self._cycle):
            return self._solver.solve(self._batches[chunk])

    @contextmanager
    def writing(self, outputs: range) -> Iterator[Write]:
        solver, folder, static = self._solver, self._folder, self._assimilation.settings.static
        N, count = solver.members, len(self._reached)
        sums = {name: np.empty(count) for name in inflation.SUMS}
        # Each file takes a range of the rows of D.
        files = {folder.x5: range(packed_size(N) if solver.packed else N)}
        if static:
            files[folder.static_x5] = range(N, N + static.size)
        with ExitStack() as stack:
            stores = {}
            for path, own in files.items():
                shape = (count, len(own)) if solver.packed else (count, len(own), N)
                stores[own] = stack.enter_context(new_matrices(path, shape, solver.dtype.str, folder.durable))

            def write(chunk: int, found: Arrays) -> None:
                rows = np.searchsorted(self._reached, self._batches[chunk].places)
                breaks = (np.flatnonzero(rows[1:] - rows[:-1] > 1) + 1).tolist()
                for first, last in pairwise([0, *breaks, len(rows)]):
                    for own, store in stores.items():
                        store(int(rows[first]), found["D"][first:last, own.start : own.stop])
                for name, values in sums.items():
                    values[rows] = found[name]

            yield write
        with _solving(self._cycle):
            found = solver.screening | {"log_likelihood": np.array(solver.log_likelihood())}
        Weights(folder.x5, self._assimilation.places, self._reached, solver.shared).write(folder, sums, found)
