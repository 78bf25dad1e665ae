"""A run's own dask cluster, on a made-up queue whose jobs start their workers inside this process."""

import os
import time
from contextlib import ExitStack

import dask
import distributed
import pytest
from dask_jobqueue.slurm import SLURMJob

from enkf_tasks import EnkfError
from enkf_tasks.parallel import worker_jobs
from enkf_tasks.parallel.cluster import ADDRESS, Cluster, own_cluster
from enkf_tasks.plan import Dask, Jobqueue
from enkf_tasks.store.folder import RunFolder

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def quickly(monkeypatch):
    for name, seconds in {"_STEP_SECONDS": 0.02, "_IDLE_SECONDS": 0.3, "_RETRY_SECONDS": 0.1}.items():
        monkeypatch.setattr(worker_jobs, name, seconds)
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "200ms"}):
        yield


def settings(wait=60, system="slurm", **options):
    options |= {"memory": "100 GB", "scheduler_options": {"host": "127.0.0.1"}}
    return Dask(wait, jobqueue=Jobqueue(system, 1, options))


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.parametrize("size", [{"cores": 1}, {"cores": 2}, {"cores": 2, "processes": 2}], ids=str)
def test_a_job_that_ends_is_replaced_a_busy_one_stays_and_an_idle_one_is_released(tmp_path, size):
    submitted, cancelled = [], []

    class Job(SLURMJob):
        async def _submit_job(self, script):
            submitted.append(self)
            names = [f"{self.name}-{n}" for n in range(2)] if self.worker_processes > 1 else [self.name]
            options = {"nthreads": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
            self.started = [await distributed.Worker(self.scheduler, name=name, **options) for name in names]
            return str(len(submitted))

        async def end(self):
            for worker in self.started:
                await worker.close(executor_wait=False)

        async def close(self):
            cancelled.append(self.job_id)
            await self.end()

    go = tmp_path / "go"
    with (
        own_cluster(settings(system="pbs", job_cls=Job, **size), tmp_path),
        distributed.Client(os.environ[ADDRESS], set_as_default=False) as client,
    ):
        future = client.submit(lambda: until(go.exists) or "done")
        until(lambda: submitted and submitted[0].job_id and any(client.processing().values()))
        time.sleep(0.6)
        assert (len(submitted), cancelled) == (1, [])
        distributed.utils.sync(submitted[0].started[0].loop, submitted[0].end)
        until(lambda: len(submitted) == 2)
        go.touch()
        assert future.result(60) == "done"
        future.release()
        until(lambda: "2" in cancelled)
    assert len(submitted) == 2


@pytest.mark.parametrize(
    ("sbatch", "words"),
    [
        ("echo Invalid qos specification >&2; exit 1", "refused a job of dask workers: Invalid qos"),
        # The first job is refused, and the second ends before its workers have connected.
        (
            "mkdir first && exit 1; mkdir second && echo 6 || echo 7",
            r"Slurm job 7, of dask workers, is held \(JobHeldUser\)",
        ),
    ],
)
def test_the_queues_reason_for_having_no_workers_is_told(tmp_path, monkeypatch, capsys, sbatch, words):
    squeue = "echo '6|NODE_FAIL|None|'; echo '7|PENDING|JobHeldUser|'"
    for name, code in {"sbatch": sbatch, "squeue": squeue, "scancel": ""}.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{code}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    with ExitStack() as until_end, pytest.raises(EnkfError, match=f"no worker for 3 s.*{words}"):
        Cluster(settings(wait=3, cores=2), RunFolder(tmp_path), until_end).call(int)
    assert "Note: The queue has refused" in capsys.readouterr().err
