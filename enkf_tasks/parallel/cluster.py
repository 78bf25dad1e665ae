"""A dask.distributed cluster."""

import os
import pickle
import shutil
import threading
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import distributed
import numpy as np
from threadpoolctl import threadpool_limits

import enkf_tasks
from enkf_tasks.errors import EnkfError
from enkf_tasks.parallel.graph import Arrays, Result, Work
from enkf_tasks.parallel.jobqueue import ADDRESS, own_cluster
from enkf_tasks.parallel.threads import NETCDF_LOCK
from enkf_tasks.plan import Dask
from enkf_tasks.store.atomic import writing
from enkf_tasks.store.flushing import PARTIAL
from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.npz import HEADER_LOCK


def write_pieces(path: Path, pieces: Iterable[Arrays]) -> None:
    """One .npy record after another: for each piece its names, and then its arrays."""
    with writing(path) as partial, partial.open("wb") as file:
        for piece in pieces:
            for values in (np.array(list(piece), str), *piece.values()):
                np.lib.format.write_array(file, np.asarray(values, order="C"), (1, 0), allow_pickle=False)


def read_pieces(path: Path) -> Iterator[Arrays]:
    """The arrays are mapped, so that one member's share is all that is read of them."""
    with path.open("rb") as file:

        def mapped() -> np.ndarray:
            np.lib.format.read_magic(file)
            with HEADER_LOCK:
                shape, _, dtype = np.lib.format.read_array_header_1_0(file)
            start = file.tell()
            values = np.memmap(path, dtype, "r", start, shape) if all(shape) else np.empty(shape, dtype)
            file.seek(start + values.nbytes)
            return values

        while file.peek(1):
            yield {str(name): mapped() for name in mapped()}


# Every part bears on every member, and no two processes may write one NetCDF file. So tasks first leave their
# parts in scratch files, and then one task per output assembles it. Any task may run twice, as it does when
# its worker dies. Only paths, settings and counts travel.

# A task opens every member's file, so large work has several parts in each.
_FEWEST_TASKS, _MOST_PARTS = 64, 32
_CONNECT_SECONDS = 30
_SET_UP = threading.Lock()


@dataclass(frozen=True)
class _Order:
    """`scratch` is new for each piece of work, and exists for as long as that is wanted."""

    scratch: Path
    function: bytes
    version: str

    def unpacked(self) -> Callable[[], Any]:
        if self.version != enkf_tasks.__version__:
            raise EnkfError(
                f"A dask worker has enkf-tasks {enkf_tasks.__version__}, and this run {self.version}. Start"
                " the workers from the same environment."
            )
        if not self.scratch.is_dir():
            raise EnkfError(
                f"A dask worker cannot see {self.scratch}. Put `output` and the inputs on a file system that"
                " all nodes have under the same path."
            )
        function = pickle.loads(self.function)
        # As in every job, so that rounding does not depend on the worker.
        threadpool_limits(1)
        return function

    @property
    def work(self) -> Work:
        with _SET_UP:
            return _set_up(self)

    def piece(self, parts: range) -> Path:
        return self.scratch / f"{parts.start:09d}"


@lru_cache(maxsize=2)
def _set_up(order: _Order) -> Work:
    with NETCDF_LOCK:
        return order.unpacked()()


def _call(order: _Order) -> Any:
    with NETCDF_LOCK:
        return order.unpacked()()


def _measure(order: _Order) -> tuple[int, Sequence[Path]]:
    return order.work.parts, order.work.outputs


def _compute(order: _Order, parts: range) -> None:
    with order.work.reading() as compute:
        write_pieces(order.piece(parts), map(compute, parts))


def _assemble(order: _Order, tasks: Sequence[range], output: int) -> Counter[str]:
    total: Counter[str] = Counter()
    with order.work.writing(range(output, output + 1)) as put:
        for parts in tasks:
            for part, piece in zip(parts, read_pieces(order.piece(parts)), strict=True):
                total.update(put(part, piece))
        # A run that was killed has a successor, which may have other settings.
        order.scratch.stat()
    return total


class Cluster:
    def __init__(self, settings: Dask, folder: RunFolder, until_end: ExitStack) -> None:
        self._settings, self._scratch = settings, folder.scratch
        until_end.enter_context(own_cluster(settings, folder.logs))
        address = os.environ[ADDRESS] if settings.jobqueue else settings.scheduler
        self._name = f"The dask scheduler {f'at {address}' if address else f'of {settings.scheduler_file}'}"
        try:
            if settings.scheduler_file and not Path(settings.scheduler_file).is_file():
                raise FileNotFoundError("there is no such file")
            client = distributed.Client(
                address,
                scheduler_file=settings.scheduler_file,
                timeout=min(settings.wait, _CONNECT_SECONDS),
                set_as_default=False,
            )
        except (OSError, ValueError) as error:
            raise EnkfError(
                f"{self._name} cannot be reached: {error}. Start it, correct `dask`, or remove that key to"
                " work on this machine."
            ) from None
        self._client = until_end.enter_context(client)

    def _wait(self, futures: list[distributed.Future]) -> None:
        staffed = time.monotonic()
        while not all(each.done() for each in futures) and not any(
            each.status == "error" for each in futures
        ):
            with suppress(TimeoutError), self._client.as_current():
                distributed.wait(futures, timeout=1)
                return
            if self._client.nthreads():
                staffed = time.monotonic()
            elif time.monotonic() - staffed > self._settings.wait:
                raise EnkfError(
                    f"{self._name} has had no worker for {self._settings.wait:g} s. Start some, look at their"
                    " logs, or raise dask.wait."
                )

    def _map(self, function: Callable[..., Result], items: Sequence[Any]) -> list[Result]:
        futures = []
        try:
            futures = self._client.map(function, items, pure=False)
            self._wait(futures)
            for failed in (each for each in futures if each.status == "error"):
                failed.result()
            return self._client.gather(futures)
        except distributed.KilledWorker:
            raise EnkfError(
                "Several dask workers died on one task. Look at their logs, and give them more memory."
            ) from None
        except (distributed.CancelledError, distributed.comm.CommClosedError, ImportError) as error:
            raise EnkfError(
                f"{self._name} has dropped the work ({error}). See that it runs, from the same environment as"
                " this command, and run that again."
            ) from None
        finally:
            for future in futures:
                future.release()

    @contextmanager
    def _order(self, function: Callable[[], object]) -> Iterator[_Order]:
        scratch = self._scratch / uuid.uuid4().hex
        scratch.mkdir(parents=True)
        try:
            yield _Order(scratch, pickle.dumps(function), enkf_tasks.__version__)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)

    def run(self, build: Callable[[], Work]) -> Counter[str]:
        total: Counter[str] = Counter()
        with self._order(build) as order:
            ((parts, outputs),) = self._map(_measure, [order])
            size = min(max(parts // _FEWEST_TASKS, 1), _MOST_PARTS)
            tasks = [range(first, min(first + size, parts)) for first in range(0, parts, size)]
            self._map(partial(_compute, order), tasks)
            for counts in self._map(partial(_assemble, order, tasks), range(len(outputs))):
                total.update(counts)
        for folder in {output.parent for output in outputs}:
            for left_by_the_dead in folder.glob(f".*{PARTIAL}"):
                left_by_the_dead.unlink(missing_ok=True)
        return total

    def call(self, function: Callable[[], Result]) -> Result:
        with self._order(function) as order:
            return self._map(_call, [order])[0]
