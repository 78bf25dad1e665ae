"""Computing and storing one cycle's weights, as work for the graph in `parallel/graph.py`."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from enkf_tasks.analysis.context import Assimilation
from enkf_tasks.analysis.correlation import stored_innovations
from enkf_tasks.analysis.groups import group_variables
from enkf_tasks.analysis.solver import PlaceBatch, Solver
from enkf_tasks.errors import EnkfError
from enkf_tasks.maths import inflation
from enkf_tasks.maths.packing import packed_size
from enkf_tasks.maths.update import for_lost_only
from enkf_tasks.parallel.graph import Arrays, Compute, Write
from enkf_tasks.store.folder import CycleFolder
from enkf_tasks.store.groups import Group, Kind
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
    """Solves for a cycle's weights and writes them. Each chunk is a batch of places, for one group."""

    def __init__(
        self, assimilation: Assimilation, previous: CycleFolder | None, folder: CycleFolder, cycle: int
    ) -> None:
        self._assimilation, self._folder, self._cycle = assimilation, folder, cycle
        with _solving(cycle):
            self._solver = Solver(assimilation, previous, folder, cycle)
        self._groups = group_variables(assimilation.settings, assimilation.sources, assimilation.variables)
        self._solvers = [self._solver.limited_to(group.sources) for group in self._groups] or [self._solver]
        self._batches = [(n, batch) for n in range(len(self._solvers)) for batch in self._batches_of(n)]
        self._reached = np.sort(
            np.concatenate([np.empty(0, np.intp), *map(self._places_of, range(len(self._batches)))])
        )
        self.chunks = len(self._batches)
        self.outputs: Sequence[Path] = [folder.x5]

    def _batches_of(self, number: int) -> list[PlaceBatch]:
        if not self._groups:
            return self._solver.batches()
        group, places = self._groups[number], self._assimilation.places
        own = (variable for variable in self._assimilation.variables if variable.name in group.variables)
        located = any(places.varying(variable.grid) for variable in own)
        # The first group also serves the predictions that come from a model's outputs.
        located |= not number and any(s.output and s.position != "none" for s in self._assimilation.sources)
        return self._solvers[number].batches(located) if group.kind == Kind.AT_PLACES else []

    def _places_of(self, chunk: int) -> np.ndarray:
        """Return a chunk's places, as `Weights.reached` numbers them."""
        number, batch = self._batches[chunk]
        return number * len(self._assimilation.places.needed) + batch.places

    def _with_shared(self, group: Group) -> Group:
        shared = self._solver.shared
        if shared is not None and group.kind == Kind.HELD:
            shared = for_lost_only(shared, self._solver.alive)
        return replace(group, shared=shared)

    @contextmanager
    def reading(self) -> Iterator[Compute]:
        yield self._solve

    def _solve(self, chunk: int) -> Arrays:
        number, batch = self._batches[chunk]
        with _solving(self._cycle):
            return self._solvers[number].solve(batch)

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
                rows = np.searchsorted(self._reached, self._places_of(chunk))
                breaks = (np.flatnonzero(rows[1:] - rows[:-1] > 1) + 1).tolist()
                for first, last in pairwise([0, *breaks, len(rows)]):
                    for own, store in stores.items():
                        store(int(rows[first]), found["D"][first:last, own.start : own.stop])
                for name, values in sums.items():
                    values[rows] = found[name]

            yield write
        with _solving(self._cycle):
            found = solver.screening | {"log_likelihood": np.array(solver.log_likelihood())}
        for number in (n for n, group in enumerate(self._groups) if group.kind == Kind.BY_CORRELATION):
            limited, settings = self._solvers[number], self._assimilation.settings
            found |= stored_innovations(limited.innovations, limited.used, limited.alive, settings, number)
        groups = tuple(map(self._with_shared, self._groups))
        weights = Weights(folder.x5, self._assimilation.places, self._reached, solver.shared, groups)
        weights.write(folder, sums, found)
