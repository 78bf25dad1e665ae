"""The dask.distributed cluster that makes the weights, the update and the reanalysis."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Jobqueue:
    """Up to `jobs` jobs of dask-jobqueue's class for this `system`, which takes the `options`."""

    system: str
    jobs: int
    options: dict[str, Any]


@dataclass(frozen=True)
class Dask:
    """One of the three ways to it. `wait` is how many seconds it may have no worker."""

    wait: float
    scheduler: str | None = None
    scheduler_file: str | None = None
    jobqueue: Jobqueue | None = None
