"""One variable in one file, whatever the order of its dimensions and whatever else lies along them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from enkf_tasks.ensemble.encoding import Encoding
from enkf_tasks.ensemble.selection import as_key, state_parts
from enkf_tasks.grids.grid import Block, Grid
from enkf_tasks.plan import Cut


class StoredArray:
    """Gives and takes raw numbers as (member, *wanted). `array` does the reading and the writing.

    Along a dimension that is neither wanted nor cut, it takes the first record.
    """

    def __init__(
        self,
        variable: Any,
        dimensions: Sequence[str],
        cuts: Sequence[Cut],
        member: str | None,
        wanted: Sequence[str],
    ) -> None:
        self.array, self.encoding = variable, Encoding.of(variable)
        self._variable, self._member = variable, member
        self._wanted = (*([member] if member else []), *wanted)
        parts = state_parts(variable, dimensions, cuts)
        self._parts = {d: p if d in self._wanted or isinstance(p, int) else 0 for d, p in parts.items()}
        kept = [name for name in dimensions if name in self._wanted]
        self._to_ours = [kept.index(name) for name in self._wanted]

    def _along(self, sides: Sequence[int]) -> tuple[int, ...]:
        by_name = dict(zip(self._parts, sides, strict=True))
        return (*[1] * (not self._member), *(by_name[name] for name in self._wanted))

    @property
    def shape(self) -> tuple[int, ...]:
        """That of all it gives, members first."""
        return self._along([len(part) if isinstance(part, range) else 1 for part in self._parts.values()])

    @property
    def chunk(self) -> tuple[int, ...] | None:
        """The sides of the file's chunks, in the same order."""
        return self._along(sides) if isinstance(sides := self._variable.chunking(), list) else None

    @property
    def start(self) -> int | None:
        """The flat index in the variable of the first value, if all the rest follow it in our order."""
        start, begun = 0, False
        for part, size in zip(self._parts.values(), self._variable.shape, strict=True):
            span = part if isinstance(part, range) else range(part, part + 1)
            if len(span) < size and (begun or isinstance(part, range)):
                return None
            start, begun = start * size + span.start, begun or len(span) > 1
        return start if self._to_ours == sorted(self._to_ours) else None

    def _key(self, members: slice, block: Block) -> Any:
        asked = dict(zip(self._wanted, (members, *block) if self._member else block, strict=True))
        return as_key({d: p if isinstance(p, int) else p[asked[d]] for d, p in self._parts.items()})

    def read(self, members: slice, block: Block) -> np.ndarray:
        raw = np.asarray(self.array[self._key(members, block)]).transpose(self._to_ours)
        return raw if self._member else raw[None]

    def write(self, members: slice, block: Block, raw: np.ndarray) -> None:
        raw = (raw if self._member else raw[0]).transpose(np.argsort(self._to_ours).tolist())
        self.array[self._key(members, block)] = raw.astype(self.array.dtype, copy=False)

    def mirrors(self, grid: Grid) -> list[tuple[Any, Any]]:
        """The ghost cells of periodic axes that now repeat the far edge, each with the key of that edge."""
        sizes = dict(zip(self._parts, self.array.shape, strict=True))
        whole = {d: p if isinstance(p, int) else range(sizes[d]) for d, p in self._parts.items()}
        pairs = []
        for name in (axis.name for axis in grid.axes if axis.period):
            inner = self._parts[name]
            assert isinstance(inner, range)
            for ghosts, shift in (
                (range(inner.start), len(inner)),
                (range(inner.stop, sizes[name]), -len(inner)),
            ):
                edge = range(ghosts.start + shift, ghosts.stop + shift)
                if 0 < len(ghosts) <= len(inner):
                    pairs.append((as_key(whole | {name: ghosts}), as_key(whole | {name: edge})))
        return [(a, b) for a, b in pairs if np.array_equal(self.array[a], self.array[b], equal_nan=True)]
