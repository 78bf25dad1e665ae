"""Work that is cut into parts, for threads here or for a cluster's workers."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol, TypeVar

import numpy as np

from enkf_tasks.ensemble.access import Access, using
from enkf_tasks.parallel import chunks
from enkf_tasks.parallel.memory import reuse_freed_memory

Result = TypeVar("Result")
Arrays = Mapping[str, np.ndarray]
Compute = Callable[[int], Arrays]
Put = Callable[[int, Arrays], Mapping[str, int] | None]
"""Stores what a part has for the outputs at hand, and may return counts."""


class Work(Protocol):
    """Any part may bear on all outputs. An output, and any files beside it, appear when its writing ends."""

    parts: int
    outputs: Sequence[Path]

    def reading(self) -> AbstractContextManager[Compute]: ...

    def writing(self, outputs: range) -> AbstractContextManager[Put]: ...


class Workers(Protocol):
    """The functions may be sent to other processes, so they hold paths and settings, and no arrays."""

    def run(self, build: Callable[[], Work]) -> Counter[str]:
        """Do the work that `build` sets up from files. Returns the sum of its counts."""

    def call(self, function: Callable[[], Result]) -> Result:
        """For work that is not cut up, and has a small result."""


@dataclass(frozen=True)
class Threads:
    count: int

    def run(self, build: Callable[[], Work]) -> Counter[str]:
        work = build()
        if work.parts > 1:
            reuse_freed_memory()
        total: Counter[str] = Counter()
        with work.reading() as compute, work.writing(range(len(work.outputs))) as put:
            for counts in chunks.run_tasks(
                lambda part: put(part, compute(part)), range(work.parts), self.count
            ):
                total.update(counts)
        return total

    def call(self, function: Callable[[], Result]) -> Result:
        with using(Access(self.count)):
            return function()
