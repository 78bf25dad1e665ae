"""The weights of the ensemble Kalman smoother (EnKS): those of the later cycles, applied one after another.

No inflation enters them (Evensen 2003, appendix D).
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial, reduce
from pathlib import Path
from typing import Self

import numpy as np

from enkf_tasks.analysis.apply import Locator, PointWeights
from enkf_tasks.analysis.context import Assimilation
from enkf_tasks.analysis.correlation import CorrelationWeights
from enkf_tasks.grids.grid import Grid
from enkf_tasks.grids.interpolation import Stencil
from enkf_tasks.grids.places import Places
from enkf_tasks.grids.variable import Variable
from enkf_tasks.maths.update import SmootherStep, prepend_cycle, smooth
from enkf_tasks.parallel import chunks
from enkf_tasks.parallel.graph import Arrays, Compute, Write
from enkf_tasks.store.folder import CycleFolder
from enkf_tasks.store.groups import Group, Kind, group_number
from enkf_tasks.store.reading import read_groups
from enkf_tasks.store.weights import Weights, new_matrices

# Under these names a running product of several groups records what it was made from.
_FIRST_CYCLE, _DECAY = "first_cycle", "decay"


@dataclass(frozen=True)
class SmootherWeights:
    """The weights of the `later` cycles, in order. The increment from j cycles ahead counts decay^j.

    `ahead` holds the folders of those cycles.
    """

    later: Sequence[Weights]
    decay: float
    members: int
    assimilation: Assimilation
    ahead: Sequence[CycleFolder]

    @classmethod
    def of(cls, assimilation: Assimilation, ahead: Sequence[CycleFolder], decay: float, members: int) -> Self:
        later = [Weights.of(each) for each in ahead]
        # Cycles with the same places share the object, so that a point is found among them only once.
        later = [
            replace(w, places=later[0].places) if w.places.same_as(later[0].places) else w for w in later
        ]
        return cls(later, decay, members, assimilation, ahead)

    @property
    def places(self) -> Places:
        return self.assimilation.columns

    @cached_property
    def _cycle_by_cycle(self) -> "SmootherWeights":
        """The weights of which a running product was made."""
        made, run = read_groups(self.ahead[0].statuses_and_places, (_FIRST_CYCLE, _DECAY)), self.assimilation
        ahead = [run.folder.cycle(k) for k in range(int(made[_FIRST_CYCLE]), run.clock.cycles + 1)]
        return self.of(run, ahead, float(made[_DECAY]), self.members)

    def _of_variable(self, variable: Variable) -> "SmootherWeights":
        """Return the weights of a variable's group in each cycle."""
        if not any(each.groups for each in self.later):
            return self
        own = [each.of_variable(variable.name) for each in self.later]
        if own[0].kind == Kind.BY_CYCLE:
            return self._cycle_by_cycle._of_variable(variable)
        return replace(self, later=own)

    def changes(self, variable: Variable) -> bool:
        return not (self.later and all(w.of_variable(variable.name).changes_nothing for w in self.later))

    def steps(self, locate: Locator) -> Iterator[SmootherStep]:
        """Yield each cycle's X5 - I at some points. They must be interpolated before they are multiplied."""
        locate = lru_cache(maxsize=1)(locate)
        for folder, weights in zip(self.ahead, self.later, strict=True):
            if weights.kind == Kind.BY_CORRELATION:
                yield CorrelationWeights.of(self.assimilation, folder, weights)
            else:
                yield weights.step_at(locate(weights.places))

    def at(self, locate: Locator, variable: Variable) -> PointWeights:
        """Return the product of a variable's later weights at some points.

        It holds one cycle's matrices at a time, and can be applied only once.
        """
        own = self._of_variable(variable)
        return _LaterWeights(own, own.steps(locate))

    def around(self, grid: Grid, points: np.ndarray) -> Callable[[Variable], PointWeights]:
        def locate(places: Places) -> Stencil:
            return places.around(grid, points)

        if len(self.later) * len(points) * self.members**2 > 4 * chunks.BATCH_VALUES:
            return partial(self.at, locate)
        # The weights of a short lag are brought to the points once, for all variables of a group.
        chains: dict[tuple[int, ...], PointWeights] = {}

        def chain(variable: Variable) -> PointWeights:
            if self.later and self.later[0].of_variable(variable.name).kind == Kind.BY_CYCLE:
                return self.at(locate, variable)
            if (key := tuple(group_number(w.groups, variable.name) for w in self.later)) not in chains:
                own = self._of_variable(variable)
                chains[key] = _LaterWeights(own, list(own.steps(locate)))
            return chains[key]

        return chain


@dataclass(frozen=True)
class _LaterWeights(PointWeights):
    """The product X5(k+1) @ X5(k+2) @ ... at some points."""

    weights: SmootherWeights
    steps: Iterable[SmootherStep]

    def __rmatmul__(self, A: np.ndarray) -> np.ndarray:
        return smooth(A, self.steps, self.weights.decay, (each.shared for each in self.weights.later))


def _product_group(variables: Sequence[str], factors: Sequence[Weights]) -> Group:
    """Return the group that some variables form in the product of these weights."""
    kinds = {each.kind for each in factors}
    kind = Kind.HELD if kinds == {Kind.HELD} else Kind.AT_PLACES
    if kinds & {Kind.BY_CORRELATION, Kind.BY_CYCLE}:
        kind = Kind.BY_CYCLE
    mixings = [each.shared for each in factors if each.shared is not None]
    return Group(tuple(variables), (), kind, reduce(np.matmul, mixings) if mixings else None)


class RunningProduct:
    """Writes to `target` the weights of `first` times the product `after` it, at every column.

    Going backwards in time with this product, the smoother takes in all later cycles at the cost of one.
    Variables share a product if they have shared their weights in each of those cycles.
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
        factors = [Weights.of(each) for each in (first, after) if each]
        self._columns, self._members, self._target, self._decay = assimilation.columns, members, target, decay
        self._cycle, self._is_grouped = first.number, any(each.groups for each in factors)
        together: dict[tuple[int, ...], list[str]] = {(0,) * len(factors): []}
        for name in (variable.name for variable in assimilation.variables):
            together.setdefault(tuple(group_number(w.groups, name) for w in factors), []).append(name)
        self._factors = [list(map(Weights.of_group, factors, numbers)) for numbers in together]
        self._groups = list(map(_product_group, together.values(), self._factors))
        self._stored = [number for number, each in enumerate(self._groups) if each.kind == Kind.AT_PLACES]
        self._needed = np.flatnonzero(assimilation.columns.needed)
        located = len(self._needed) - int(assimilation.columns.needed[-1])
        size = max(1, chunks.BATCH_VALUES // members**2)
        batches = [slice(start, min(start + size, located)) for start in range(0, located, size)]
        if assimilation.columns.needed[-1]:
            batches.append(slice(located, located + 1))
        self._batches = [(number, rows) for number in self._stored for rows in batches]
        self.chunks = len(self._batches)
        self.outputs: Sequence[Path] = [target.x5]

    def _compute(self, chunk: int) -> Arrays:
        number, rows = self._batches[chunk]
        first, *after = self._factors[number]
        D = first.at(first.places.around_places(self._columns, self._needed[rows]))
        later = zeros = np.zeros((rows.stop - rows.start, self._members, self._members))
        if after and after[0].kind == Kind.AT_PLACES:
            before = int(np.searchsorted(after[0].reached, after[0].first_place))
            later = after[0].rows(slice(before + rows.start, before + rows.stop))
        shared = after[0].shared if after else None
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
        target, firsts = self._target, np.array(self._stored, np.intp) * len(self._columns.needed)
        reached = (firsts[:, None] + self._needed).ravel()
        with new_matrices(
            target.x5, (len(reached), self._members, self._members), "f8", target.durable
        ) as store:

            def write(chunk: int, found: Arrays) -> None:
                number, rows = self._batches[chunk]
                store(self._stored.index(number) * len(self._needed) + rows.start, found["D"])

            yield write
        groups = tuple(self._groups) if self._is_grouped else ()
        factors = {_FIRST_CYCLE: np.array(self._cycle), _DECAY: np.array(self._decay)} if groups else {}
        Weights(target.x5, self._columns, reached, self._groups[0].shared, groups).write(target, {}, factors)
