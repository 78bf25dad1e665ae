"""The keys of `dask`."""

from typing import Annotated, Literal, Self

from pydantic import JsonValue, model_validator

from enkf_tasks.config.section import Count, Quantity, Section, shorthand


class JobqueueConfig(Section):
    system: Literal["slurm", "pbs", "lsf", "sge", "oar", "moab", "htcondor"] = "slurm"
    """The queueing system."""
    jobs: Count = 1
    """The most jobs of workers at a time. They are asked for when there is work, and given back when idle."""
    options: dict[str, JsonValue]
    """For dask-jobqueue's cluster class: `cores` and `memory` per job, `queue`, `walltime` and so on."""


class DaskConfig(Section):
    scheduler: str | None = None
    """The address of a running scheduler, as `tcp://node1:8786`."""
    scheduler_file: str | None = None
    """Or the file that it writes with `--scheduler-file`."""
    jobqueue: JobqueueConfig | None = None
    """Or a cluster that the run starts, and stops, through dask-jobqueue."""
    wait: Quantity = "10 minutes"
    """How long the run waits with no worker before it stops: seconds, or such as `2 hours`."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.one_of("scheduler", "scheduler_file", "jobqueue")
        return self


DaskSetting = Annotated[
    DaskConfig | None, shorthand(lambda v: {"scheduler": v} if isinstance(v, str) else v, DaskConfig, str)
]
