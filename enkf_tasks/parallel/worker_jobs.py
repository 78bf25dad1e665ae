"""Keeping as many jobs of dask workers in a queue as the work needs.

dask's own `adapt` counts worker processes and not jobs. If a job has several, it does not replace one that
has reached its time limit, and it cancels a job that is busy or still queued because some of them are idle.
"""

import itertools
import math
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from enkf_tasks.errors import EnkfError
from enkf_tasks.store.slurm_jobs import QueuedJob, queued_jobs

# Under this key of the scheduler's metadata, clients find the last word of the queue on the missing workers.
QUEUE_SAYS = "enkf-queue-says"
_STEP_SECONDS, _IDLE_SECONDS, _RETRY_SECONDS = 1, 120, 20
_ENDED = {"BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL", "OUT_OF_MEMORY"}
_ENDED |= {"PREEMPTED", "TIMEOUT"}


class _WorkerJobs:
    """The jobs of a dask-jobqueue cluster. The coroutines run in the cluster's own event loop."""

    def __init__(self, cluster: Any, most: int, on_slurm: bool) -> None:
        import dask

        self._cluster, self._most, self._on_slurm = cluster, most, on_slurm
        # A worker that has died is started again within its job, and gets this long to come back.
        self._patience = dask.utils.parse_timedelta(dask.config.get("distributed.deploy.lost-worker-timeout"))
        self._job = cluster.job_cls("", name="", **cluster.new_spec["options"])
        self._names = (f"worker{number}" for number in itertools.count(1))
        self._last_seen: dict[str, float] = {}
        self._last_busy = self._next_submission = self._last_asked = time.monotonic()
        self._said: set[str] = set()

    def _say(self, text: str) -> None:
        self._cluster.scheduler.set_metadata(keys=[QUEUE_SAYS], value=text)
        if text and text not in self._said:
            self._said.add(text)
            print(f"Note: {text}", file=sys.stderr, flush=True)

    async def _cancel(self, names: list[str]) -> None:
        from distributed import Status

        for name in names:
            job = self._cluster.workers.get(name)
            self._last_seen.pop(name, None)
            await self._cluster.scale_down([name])
            # dask-jobqueue leaves this unset, and the cluster's `close` fails on finding such a job.
            if job is not None:
                job.status = Status.closed

    async def _submit(self) -> None:
        job = next(self._names)
        self._cluster.worker_spec[job] = self._cluster.new_spec
        try:
            await self._cluster
        except (RuntimeError, ValueError, OSError) as error:
            words = " ".join(str(error).rpartition("stderr:")[2].split()).rstrip(".")
            self._say(f"The queue has refused a job of dask workers: {words}.")
            self._next_submission = time.monotonic() + _RETRY_SECONDS
            await self._cancel([job])
        else:
            self._say("")

    async def _adjust(self) -> bool:
        """Replace ended jobs, add or release jobs, and tell whether any is yet to start."""
        cluster, scheduler, now = self._cluster, self._cluster.scheduler, time.monotonic()
        # A job's processes have its name, followed by a hyphen and a number if there are several.
        running = {str(worker.name).partition("-")[0] for worker in scheduler.workers.values()}
        self._last_seen |= dict.fromkeys(running & set(cluster.worker_spec), now)
        await self._cancel([job for job, seen in self._last_seen.items() if now - seen > self._patience])
        if scheduler.tasks:
            self._last_busy = now
            wanted = min(math.ceil(scheduler.adaptive_target() / self._job.worker_processes), self._most)
            while len(cluster.worker_spec) < wanted and now >= self._next_submission:
                await self._submit()
        elif now - self._last_busy > _IDLE_SECONDS:
            # Idle workers are released, so that they cannot keep the members' own jobs waiting for ever.
            await self._cancel(list(cluster.worker_spec))
        return any(name not in self._last_seen for name in cluster.workers)

    async def _heed(self, queue: dict[str, QueuedJob]) -> None:
        """Tell what holds up the jobs that have no worker yet, and drop those that have ended without one."""
        for name, job in list(self._cluster.workers.items()):
            if name in self._last_seen or not (queued := queue.get(job.job_id)):
                continue
            if queued.state in _ENDED:
                self._say(f"A Slurm job of dask workers has ended ({queued.state}) before any had connected.")
                await self._cancel([name])
            elif queued.obstacle:
                self._say(f"Slurm job {job.job_id}, of dask workers, {queued.obstacle}.")

    def tend(self, stop: threading.Event) -> None:
        while not stop.wait(_STEP_SECONDS):
            waiting = self._cluster.sync(self._adjust)
            if waiting and self._on_slurm and time.monotonic() - self._last_asked > _RETRY_SECONDS:
                self._last_asked = time.monotonic()
                with suppress(EnkfError):
                    self._cluster.sync(self._heed, queued_jobs(self._job.job_name, ended_too=True))
        self._cluster.sync(self._cancel, list(self._cluster.worker_spec))


@contextmanager
def tending_jobs(cluster: Any, most: int, on_slurm: bool) -> Iterator[None]:
    """Keep up to `most` jobs of workers in the queue whenever the cluster has work, while the block runs."""
    stop = threading.Event()
    thread = threading.Thread(target=_WorkerJobs(cluster, most, on_slurm).tend, args=[stop], daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
