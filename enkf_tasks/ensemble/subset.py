"""The part of a file's variable that is state, as an array over the members and the grid's axes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from enkf_tasks.ensemble.encoding import Encoding
from enkf_tasks.ensemble.header import Header, Parts, as_key
from enkf_tasks.grids.grid import Block
from enkf_tasks.parallel.threads import NETCDF_LOCK
from enkf_tasks.plan import DimensionCut


class Subset(NamedTuple):
    """Which numbers of a file are wanted, and in which order."""

    name: str
    """The path of the variable in the file."""
    dimensions: tuple[str, ...] | None
    """The config's names for its dimensions, if it gives any."""
    cuts: tuple[DimensionCut, ...]
    member: str | None
    """The dimension along which the file holds several members, if it has one."""
    axes: tuple[str, ...]
    """The dimensions that follow the members in the result."""
    shape: tuple[int, ...]
    """The shape of the result: the number of members, and then the size of each of the `axes`."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class RawArray(ABC):
    """A subset's numbers as the file stores them, to be read and written a chunk at a time by any thread.

    A chunk is a slice of the members and a block of cells. `encoding` turns its numbers into values.
    """

    encoding: Encoding

    @abstractmethod
    def read(self, members: slice, block: Block, out: np.ndarray | None = None) -> np.ndarray:
        """Return a chunk, which the caller must not change unless it is `out`. Using `out` is optional."""

    @abstractmethod
    def write(self, members: slice, block: Block, raw: np.ndarray) -> None: ...

    def take(self, member: int, cells: np.ndarray) -> np.ndarray | None:
        """Return one member's numbers at some cells, or None if that is no quicker than reading chunks."""
        return None

    def peaks_if_complete(self) -> list[float] | None:
        """Return each member's largest magnitude if a quick look shows that no value is missing, or None."""
        return None


class StoredArray(RawArray):
    """A variable that is read and written through its format, whatever the order of its dimensions.

    Along a dimension that is neither one of the `axes` nor cut, it takes the first record. Any format may
    call the NetCDF library, so all are used under that library's lock.
    """

    def __init__(
        self,
        header: Header,
        name: str,
        dimensions: Sequence[str],
        cuts: Sequence[DimensionCut],
        member: str | None,
        axes: Sequence[str],
    ) -> None:
        self._variable, self._member = header.variables[name], member
        self._values, self.encoding = self._variable.values, self._variable.encoding
        self._order = (member, *axes) if member else tuple(axes)
        parts = header.state_parts(name, dimensions, cuts)
        self._parts: Parts = {d: p if d in self._order or isinstance(p, int) else 0 for d, p in parts.items()}
        in_file = [dimension for dimension in dimensions if dimension in self._order]
        self._transposition = [in_file.index(dimension) for dimension in self._order]
        self._ghosts: list[tuple[Any, Any]] = []

    @classmethod
    def of(cls, header: Header, subset: Subset) -> Self:
        variable = header.variables[subset.name]
        dimensions = subset.dimensions or variable.dimensions
        stored = dict(zip(dimensions, variable.shape, strict=True))
        wanted = dict(zip(subset.axes, subset.shape[1:], strict=True))
        # A mask may lack the ghost cells, and its one record needs no choosing.
        cuts = [cut for cut in subset.cuts if stored.get(cut.dimension) != wanted.get(cut.dimension, 1)]
        return cls(header, subset.name, dimensions, cuts, subset.member, subset.axes)

    def _reordered(self, sizes: Sequence[int]) -> tuple[int, ...]:
        """Put sizes from the order of the file's dimensions into ours, with the members first."""
        by_name = dict(zip(self._parts, sizes, strict=True))
        ours = tuple(by_name[name] for name in self._order)
        return ours if self._member else (1, *ours)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._reordered([len(p) if isinstance(p, range) else 1 for p in self._parts.values()])

    @property
    def dtype(self) -> np.dtype:
        return self._variable.dtype

    @property
    def chunk(self) -> tuple[int, ...] | None:
        """The shape of the pieces in which the file stores the numbers, if it does, in our order."""
        return self._reordered(sides) if (sides := self._variable.chunk) else None

    @property
    def start(self) -> int | None:
        """The flat index in the variable of the first number, if all the rest follow it in our order."""
        start, begun = 0, False
        for part, size in zip(self._parts.values(), self._variable.shape, strict=True):
            span = part if isinstance(part, range) else range(part, part + 1)
            if len(span) < size and (begun or isinstance(part, range)):
                return None
            start, begun = start * size + span.start, begun or len(span) > 1
        return start if self._transposition == sorted(self._transposition) else None

    def _key(self, members: slice, block: Block) -> Any:
        asked = dict(zip(self._order, (members, *block) if self._member else block, strict=True))
        return as_key({d: p if isinstance(p, int) else p[asked[d]] for d, p in self._parts.items()})

    def read(self, members: slice, block: Block, out: np.ndarray | None = None) -> np.ndarray:
        with NETCDF_LOCK:
            raw = self._variable.read(self._key(members, block)).transpose(self._transposition)
        return raw if self._member else raw[None]

    def write(self, members: slice, block: Block, raw: np.ndarray) -> None:
        raw = (raw if self._member else raw[0]).transpose(np.argsort(self._transposition).tolist())
        with NETCDF_LOCK:
            self._values[self._key(members, block)] = raw.astype(self._values.dtype, copy=False)

    def note_ghost_cells(self, periodic: Collection[str]) -> None:
        """Before any write, note which ghost cells of the periodic axes repeat the opposite edge."""
        sizes = dict(zip(self._parts, self._variable.shape, strict=True))
        whole = {d: p if isinstance(p, int) else range(sizes[d]) for d, p in self._parts.items()}
        for name in periodic:
            inner = self._parts[name]
            assert isinstance(inner, range)
            before, after = range(inner.start), range(inner.stop, sizes[name])
            for ghosts, shift in ((before, len(inner)), (after, -len(inner))):
                if 0 < len(ghosts) <= len(inner):
                    edge = range(ghosts.start + shift, ghosts.stop + shift)
                    pair = as_key(whole | {name: ghosts}), as_key(whole | {name: edge})
                    if np.array_equal(self._values[pair[0]], self._values[pair[1]], equal_nan=True):
                        self._ghosts.append(pair)

    def finish(self) -> None:
        """After the last write, refresh the ghost cells that were noted, and then the attributes."""
        for ghosts, edge in self._ghosts:
            self._values[ghosts] = self._values[edge]
        self._variable.update_attributes()
