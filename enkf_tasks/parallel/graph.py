"""The one dask graph by which weights are computed and applied, and dask's threads as a place to run it.

    chunk 0: read, compute, write ─┐
    chunk 1: read, compute, write ─┼─► all written ─► complete each output file ─► counts
    ...                           ─┘

A chunk is read, computed and written by one task, so no values wait in the scheduler, and memory holds one
chunk for each thread. `cluster.py` runs the same graph on a dask.distributed cluster.
"""

import os
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Protocol, TypeVar

import numpy as np

from enkf_tasks.parallel.chunks import reuse_freed_memory

Item = TypeVar("Item")
Result = TypeVar("Result")

Arrays = Mapping[str, np.ndarray]
Compute = Callable[[int], Arrays]
"""Reads and computes the chunk with this number."""
Write = Callable[[int, Arrays], Mapping[str, int] | None]
"""Stores what a chunk holds for the outputs that are open. It may return counts, which are summed."""
Graph = dict[Hashable, tuple[Any, ...]]
"""By key, a function and the keys whose results it takes. A task stands after those that it depends on."""


class ChunkedWork(Protocol):
    """Work from files to files, cut into `chunks` that do not depend on each other.

    Every chunk may bear on every one of the `outputs`, as a chunk of cells does on each member's file. An
    output appears under its name only when the `with` statement that writes it has ended without an error.
    """

    chunks: int
    outputs: Sequence[Path]

    def reading(self) -> AbstractContextManager[Compute]: ...

    def writing(self, outputs: range) -> AbstractContextManager[Write]: ...


class Destination(Protocol):
    """How computed chunks reach the output files. This alone differs between threads and a cluster."""

    @property
    def batches(self) -> Sequence[range]:
        """Return the chunks that each task takes."""

    @property
    def groups(self) -> Sequence[range]:
        """Return the outputs that are completed together."""

    def process(self, chunks: range) -> Counter[str]:
        """Read, compute and write these chunks."""

    def complete(self, outputs: range, written: object) -> Counter[str]:
        """Give these outputs their names. `written` only makes the task wait for all chunks."""


class Scheduler(Protocol):
    """A place to run the graph. Its functions may go to other processes, so they hold no arrays."""

    @property
    def threads(self) -> int:
        """Return how many threads a function that is given to `call` may use."""

    def run(self, build: Callable[[], ChunkedWork]) -> Counter[str]:
        """Do the work that `build` sets up from files, and return the sum of its counts."""

    def call(self, function: Callable[[], Result]) -> Result:
        """Do work that is not cut into chunks, and return its small result."""


def _total(*counts: Mapping[str, int] | None) -> Counter[str]:
    total: Counter[str] = Counter()
    for each in counts:
        total.update(each)
    return total


def task_graph(destination: Destination) -> tuple[Graph, Hashable]:
    """Return the graph, and the key of its last task. Keys are new each time, as a cluster remembers them."""
    token = os.urandom(8).hex()
    written, counts = f"written-{token}", f"counts-{token}"
    chunks: Graph = {
        f"chunk-{token}-{batch.start:09d}": (partial(destination.process, batch),)
        for batch in destination.batches
    }
    outputs: Graph = {
        f"complete-{token}-{group.start:09d}": (partial(destination.complete, group), written)
        for group in destination.groups
    }
    return chunks | {written: (_total, *chunks)} | outputs | {counts: (_total, written, *outputs)}, counts


def _on_threads(graph: Graph, keys: Iterable[Hashable], threads: int) -> list[Any]:
    if threads < 2:
        # Importing and starting dask would take longer than a small model's whole cycle.
        results: dict[Hashable, Any] = {}
        for key, (function, *needs) in graph.items():
            results[key] = function(*(results[each] for each in needs))
        return [results[key] for key in keys]
    from concurrent.futures import ThreadPoolExecutor

    from dask.threaded import get

    # Left to itself dask would take the chunks in any order, but neighbours share caches and pages of files.
    # These are the five callbacks of dask's local schedulers, of which the second sees the first ready tasks.
    in_order = (None, lambda _, state: state["ready"].sort(reverse=True), None, None, None)
    # Leaving this pool waits for all tasks, so that after a failure none writes to a closed file.
    with ThreadPoolExecutor(threads) as pool:
        return list(get(graph, list(keys), pool=pool, callbacks=[in_order]))  # type: ignore[arg-type]


def run_tasks(task: Callable[[Item], Result], items: Sequence[Item], threads: int) -> list[Result]:
    """Return `task` of each item, computed on dask's threads. This serves work that writes no members."""
    graph: Graph = {f"task-{number:09d}": (partial(task, item),) for number, item in enumerate(items)}
    return _on_threads(graph, graph, min(threads, len(items)))


class _OpenFiles:
    """Threads share the open output files, and write each chunk straight into them."""

    def __init__(self, work: ChunkedWork, files: ExitStack) -> None:
        self.batches = [range(chunk, chunk + 1) for chunk in range(work.chunks)]
        self.groups = [range(len(work.outputs))]
        self._files = files
        self._compute = files.enter_context(work.reading())
        self._write = files.enter_context(work.writing(self.groups[0]))

    def process(self, chunks: range) -> Counter[str]:
        return _total(*[self._write(chunk, self._compute(chunk)) for chunk in chunks])

    def complete(self, outputs: range, written: object) -> Counter[str]:
        self._files.close()
        return Counter()


@dataclass(frozen=True)
class Threads:
    """dask's threaded scheduler, in this process."""

    threads: int

    def run(self, build: Callable[[], ChunkedWork]) -> Counter[str]:
        work = build()
        if work.chunks > 1:
            reuse_freed_memory()
        with ExitStack() as files:
            graph, last = task_graph(_OpenFiles(work, files))
            return _on_threads(graph, [last], min(self.threads, work.chunks))[0]

    def call(self, function: Callable[[], Result]) -> Result:
        return function()
