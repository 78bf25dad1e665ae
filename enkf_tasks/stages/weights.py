"""The weights stage: X5 at every place, on disk."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import accumulate
from pathlib import Path

import numpy as np

from enkf_tasks.maths import inflation
from enkf_tasks.stages.assimilation import Assimilation
from enkf_tasks.stages.solver import Solver
from enkf_tasks.storage.folder import CycleFolder
from enkf_tasks.storage.weights import Weights, new_matrices
from enkf_tasks.storage.work import Arrays, Compute, Put


class Weighing:
    """Writes a cycle's weights. A part is a batch of places."""

    def __init__(
        self, run: Assimilation, previous: CycleFolder | None, folder: CycleFolder, cycle: int
    ) -> None:
        self._run, self._folder, self._solver = run, folder, Solver(run, previous, folder, cycle)
        self._batches = self._solver.batches()
        self._firsts = [0, *accumulate(len(batch.places) for batch in self._batches)]
        self._dtype = max(variable.dtype for variable in run.variables)
        self.parts = len(self._batches)
        self.outputs: Sequence[Path] = [folder.x5]

    @contextmanager
    def reading(self) -> Iterator[Compute]:
        def compute(part: int) -> Arrays:
            D, sums = self._solver.solve(self._batches[part])
            return sums | {"D": D.astype(self._dtype, copy=False)}

        yield compute

    @contextmanager
    def writing(self, outputs: range) -> Iterator[Put]:
        solver, folder, static = self._solver, self._folder, self._run.settings.static
        N, count = solver.members, self._firsts[-1]
        sums = {name: np.empty(count) for name in inflation.SUMS}
        files = {folder.x5: range(N)} | ({folder.static_x5: range(N, N + static.size)} if static else {})
        with ExitStack() as stack:
            stores = {
                rows: stack.enter_context(new_matrices(path, (count, len(rows), N), self._dtype))
                for path, rows in files.items()
            }

            def put(part: int, found: Arrays) -> None:
                first, last = self._firsts[part : part + 2]
                for rows, store in stores.items():
                    store(first, found["D"][:, rows.start : rows.stop])
                for name, values in sums.items():
                    values[first:last] = found[name]

            yield put
        reached = np.concatenate([np.empty(0, np.intp), *(batch.places for batch in self._batches)])
        found = solver.found | {"log_likelihood": np.array(solver.log_likelihood())}
        Weights(folder.x5, self._run.places, reached, solver.shared).describe(folder, sums, found)
