"""Running the graph of `graph.py` on a dask.distributed cluster, which may be started from a job queue.

The workers read and write the files themselves, so only paths, settings and counts travel. Every chunk bears
on every member, and no two processes may write one NetCDF file. So each task leaves its chunks in a scratch
file, and the task that completes an output gathers its share from those. Any task may run twice, as it does
when its worker dies.

The packages of the extra `distributed` are imported only where they are used, since every run imports this
module.
"""

import os
import pickle
import shutil
import threading
import time
import uuid
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import enkf_tasks
from enkf_tasks.errors import EnkfError
from enkf_tasks.parallel.graph import Arrays, ChunkedWork, Graph, Result, task_graph
from enkf_tasks.parallel.threads import NETCDF_LOCK
from enkf_tasks.parallel.worker_jobs import QUEUE_SAYS, tending_jobs
from enkf_tasks.plan import Dask
from enkf_tasks.store.atomic import write_json, writing
from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.leftovers import clear_folder
from enkf_tasks.store.npz import HEADER_LOCK
from enkf_tasks.store.reading import read_json

if TYPE_CHECKING:
    import distributed

# This environment variable tells the jobs of a run where its scheduler is.
ADDRESS = "ENKF_DASK_SCHEDULER"
_CONNECT_SECONDS = 30
# A task opens every member's file, so large work has several chunks in each task.
_FEWEST_TASKS, _MOST_CHUNKS = 64, 32
_SET_UP = threading.Lock()


def cluster_class(system: str) -> Any:
    """Return dask-jobqueue's cluster class for a queueing system."""
    import dask_jobqueue

    name = {"moab": "Moab", "htcondor": "HTCondor"}.get(system, system.upper())
    return getattr(dask_jobqueue, f"{name}Cluster")


@contextmanager
def own_cluster(settings: Dask | None, logs: Path) -> Iterator[None]:
    """Start the cluster of queued jobs that the settings ask for, and close it on leaving.

    Nothing is started if the command that launched this job has a cluster already.
    """
    if not (settings and settings.jobqueue) or ADDRESS in os.environ:
        yield
        return
    queue = settings.jobqueue
    options = {"log_directory": str(logs / "dask")} | queue.options
    options["scheduler_options"] = {
        "dashboard": False,
        "dashboard_address": "127.0.0.1:0",
    } | queue.options.get("scheduler_options", {})
    try:
        cluster = cluster_class(queue.system)(**options)
    except (ValueError, TypeError, RuntimeError, OSError) as error:
        raise EnkfError(f"dask.jobqueue: the cluster cannot start: {error}\nCorrect its `options`.") from None
    with cluster, tending_jobs(cluster, queue.jobs, on_slurm=queue.system == "slurm"):
        os.environ[ADDRESS] = cluster.scheduler_address
        try:
            yield
        finally:
            del os.environ[ADDRESS]


def _write_chunks(path: Path, chunks: Iterable[Arrays]) -> None:
    """Write one .npy record after another: for each chunk its names, and then its arrays."""
    with writing(path) as partial, partial.open("wb") as file:
        for chunk in chunks:
            for values in (np.array(list(chunk), str), *chunk.values()):
                np.lib.format.write_array(file, np.asarray(values, order="C"), (1, 0), allow_pickle=False)


def _read_chunks(path: Path) -> Iterator[Arrays]:
    """Yield each chunk's arrays. They are memory-mapped, so only the share of one output is read."""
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


@dataclass(frozen=True)
class _RemoteCall:
    """A pickled `function` for a worker to call.

    Each has a `scratch` folder of its own, which exists for as long as the result is wanted.
    """

    scratch: Path
    function: bytes
    version: str

    def unpacked(self) -> Callable[[], Any]:
        """Return the function, after checking that this worker has the right version and sees the files."""
        from threadpoolctl import threadpool_limits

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
        # BLAS gets one thread, as in every job, so that rounding does not depend on the worker.
        threadpool_limits(1)
        return function

    @property
    def work(self) -> ChunkedWork:
        """Return the work that the function builds. Each worker builds it once."""
        with _SET_UP:
            return _set_up(self)

    def call(self) -> Any:
        with NETCDF_LOCK:
            return self.unpacked()()

    def measure(self) -> tuple[int, Sequence[Path]]:
        """Return the work's number of chunks, and its outputs."""
        return self.work.chunks, self.work.outputs


_set_up = lru_cache(maxsize=2)(_RemoteCall.call)


class _ScratchFiles:
    """Chunks reach the outputs by way of a scratch file for each task.

    dask forgets the finished tasks of a worker that has ended, and runs them again. They then find their
    files and return at once. Otherwise work that outlasts the jobs' time limit would never end.
    """

    def __init__(self, remote: _RemoteCall, chunks: int, outputs: int) -> None:
        size = min(max(chunks // _FEWEST_TASKS, 1), _MOST_CHUNKS)
        self._remote, self._chunks, self._size, self._outputs = remote, chunks, size, outputs

    # These two are computed on demand, since every task carries a copy of this object.
    @property
    def batches(self) -> Sequence[range]:
        return [
            range(self._chunks)[first : first + self._size] for first in range(0, self._chunks, self._size)
        ]

    @property
    def groups(self) -> Sequence[range]:
        return [range(output, output + 1) for output in range(self._outputs)]

    def _path(self, chunks: range) -> Path:
        return self._remote.scratch / f"{chunks.start:09d}"

    def process(self, chunks: range) -> Counter[str]:
        if not self._path(chunks).exists():
            with self._remote.work.reading() as compute:
                _write_chunks(self._path(chunks), map(compute, chunks))
        return Counter()

    def complete(self, outputs: range, written: object) -> Counter[str]:
        counts = self._remote.scratch / f"counts_{outputs.start:09d}.json"
        if counts.exists():
            return Counter(read_json(counts))
        total: Counter[str] = Counter()
        with self._remote.work.writing(outputs) as write:
            for chunks in self.batches:
                for chunk, arrays in zip(chunks, _read_chunks(self._path(chunks)), strict=True):
                    total.update(write(chunk, arrays))
            # This raises if the run was killed. A later run may have other settings, and owns the outputs.
            self._remote.scratch.stat()
        write_json(counts, {name: int(count) for name, count in total.items()})
        return total


class Cluster:
    """A connection to the cluster that the settings name. It is closed along with `until_end`."""

    threads = 1

    def __init__(self, settings: Dask, folder: RunFolder, until_end: ExitStack) -> None:
        import distributed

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

    def _wait(self, future: "distributed.Future") -> None:
        import distributed

        last_had_workers = time.monotonic()
        while not future.done():
            with suppress(TimeoutError), self._client.as_current():
                distributed.wait([future], timeout=1)
                return
            if self._client.nthreads():
                last_had_workers = time.monotonic()
            elif time.monotonic() - last_had_workers > self._settings.wait:
                cause = self._client.get_metadata([QUEUE_SAYS], default="")
                raise EnkfError(
                    f"{self._name} has had no worker for {self._settings.wait:g} s. Start some, look at their"
                    f" logs, or raise dask.wait. {cause}".strip()
                )

    def _get(self, graph: Graph, key: Hashable) -> Any:
        import distributed

        future = None
        try:
            future = self._client.get(graph, key, sync=False)
            self._wait(future)
            return future.result()
        except distributed.KilledWorker:
            raise EnkfError(
                "Several dask workers died on one task. Look at their logs, and give them more memory or, if"
                " their jobs reached the time limit, more time."
            ) from None
        except (distributed.CancelledError, distributed.comm.CommClosedError, ImportError) as error:
            raise EnkfError(
                f"{self._name} has dropped the work ({error}). See that it runs, from the same environment as"
                " this command, and run that again."
            ) from None
        finally:
            if future is not None:
                future.release()

    def _one_task(self, function: Callable[[], Result]) -> Result:
        key = f"call-{uuid.uuid4().hex}"
        return self._get({key: (function,)}, key)

    @contextmanager
    def _remote(self, function: Callable[[], object]) -> Iterator[_RemoteCall]:
        scratch = self._scratch / uuid.uuid4().hex
        scratch.mkdir(parents=True)
        try:
            yield _RemoteCall(scratch, pickle.dumps(function), enkf_tasks.__version__)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)

    def run(self, build: Callable[[], ChunkedWork]) -> Counter[str]:
        with self._remote(build) as remote:
            # A worker sets the work up, since this process may be on a login node.
            chunks, outputs = self._one_task(remote.measure)
            counts = self._get(*task_graph(_ScratchFiles(remote, chunks, len(outputs))))
        # A worker that died has left its unfinished file behind.
        for folder in {output.parent for output in outputs}:
            clear_folder(folder)
        return counts

    def call(self, function: Callable[[], Result]) -> Result:
        with self._remote(function) as remote:
            return self._one_task(remote.call)
