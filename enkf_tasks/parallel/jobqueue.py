"""A dask.distributed cluster of queued jobs, which lives as long as one command."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from enkf_tasks.errors import EnkfError
from enkf_tasks.plan import Dask

# Tells the jobs of a run where its scheduler is.
ADDRESS = "ENKF_DASK_SCHEDULER"
_IDLE_SECONDS = 120


def cluster_class(system: str) -> Any:
    import dask_jobqueue

    name = {"moab": "Moab", "htcondor": "HTCondor"}.get(system, system.upper())
    return getattr(dask_jobqueue, f"{name}Cluster")


@contextmanager
def own_cluster(settings: Dask | None, logs: Path) -> Iterator[None]:
    """Starts the one that the settings ask for, unless the command that started this job has done so."""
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
    with cluster:
        # Idle workers go back, so that they cannot keep the members' own jobs waiting for ever.
        cluster.adapt(minimum_jobs=0, maximum_jobs=queue.jobs, interval="1s", wait_count=_IDLE_SECONDS)
        os.environ[ADDRESS] = cluster.scheduler_address
        try:
            yield
        finally:
            del os.environ[ADDRESS]
