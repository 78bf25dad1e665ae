"""The keys that say how a run is carried out: `jobs`, `dask`, `keep`, `failures`, and use as a module."""

import math
import re
import shlex
from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, JsonValue, model_validator

from enkf_tasks.clock import parse_duration
from enkf_tasks.config.section import Count, Quantity, Section, Words, not_yes_or_no, shorthand, word_for_none
from enkf_tasks.plan import Failures, Keep

_MEGABYTES = {"m": 1, "g": 1e3, "t": 1e6, "mi": 2**20 / 1e6, "gi": 2**30 / 1e6, "ti": 2**40 / 1e6}


def megabytes(text: str) -> int:
    match = re.fullmatch(r"\s*([0-9]*\.?[0-9]+)\s*([mgt]i?)b?\s*", text.lower())
    if not match or not float(match[1]):
        raise ValueError(f"'{text}' is not a size such as '500 MB' or '4 GB'")
    return math.ceil(float(match[1]) * _MEGABYTES[match[2]])


def minutes(text: str) -> int:
    """From '2 hours', or from 'days-hours:minutes:seconds' as Slurm writes it. Rounded up."""
    seconds = 0.0
    if match := re.fullmatch(r"(?:(?:(\d+)-)?(\d+):)?(\d+):(\d\d)", text.strip()):
        seconds = sum(
            int(n or 0) * unit for n, unit in zip(match.groups(), (86400, 3600, 60, 1), strict=True)
        )
    elif re.search("[a-zA-Z]", text) and not (duration := parse_duration(text)).in_months:
        seconds = duration.amount
    if not seconds:
        raise ValueError(f"'{text}' is not a time such as '30 minutes', '2 hours' or '1-12:00:00'")
    return math.ceil(seconds / 60)


def _number_as_text(value: Any) -> Any:
    return str(value) if isinstance(value, int | float) and not isinstance(value, bool) else value


def _readable_by(read: Callable[[str], Any]) -> AfterValidator:
    def check(text: str) -> str:
        read(text)
        return text

    return AfterValidator(check)


def _sbatch_options(text: str) -> None:
    if not text.startswith("-") or "\n" in text.strip():
        raise ValueError("must be one line of options, such as '--qos=long --constraint=ib'")
    shlex.split(text)


_Text = Annotated[str, BeforeValidator(_number_as_text, json_schema_input_type=str | int)]


class _RequestConfig(Section):
    partition: _Text | None = None
    """By default, the cluster's own default."""
    account: _Text | None = None
    """The account to charge; by default, your own default."""
    time: Annotated[_Text, _readable_by(minutes)] | None = None
    """The limit for one job, such as `2 hours` or `02:00:00`."""
    memory: Annotated[_Text, _readable_by(megabytes)] | None = None
    """For one job on each of its nodes, such as `4 GB`."""
    options: Annotated[str, _readable_by(_sbatch_options)] | None = None
    """More options for sbatch, such as `--qos=long`."""


class StageConfig(_RequestConfig):
    cores: Count | None = None
    """For weights, update, reanalysis and cycles; by default 1 to 8, by the size of the ensemble."""
    local: bool | None = None
    """Whether to run beside `enkf run`, off the queue. Inflation, diagnostics and report do, if small."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.local:
            self.refuse(*_RequestConfig.model_fields, because="a `local` stage is not sent to Slurm")
        return self


class SlurmConfig(_RequestConfig):
    max_jobs: Count = 100
    """How many jobs may be queued or running at once."""
    forecast: StageConfig | None = None
    """For the jobs that run the model, in place of the keys above."""
    weights: StageConfig | None = None
    """Likewise for the weights."""
    inflation: StageConfig | None = None
    """Likewise for the inflation."""
    update: StageConfig | None = None
    """Likewise for the update."""
    diagnostics: StageConfig | None = None
    """Likewise for the diagnostics."""
    cycles: StageConfig | None = None
    """Likewise for the jobs that do every stage, when `jobs.cycles` is above 1; by default as `forecast`."""
    reanalysis: StageConfig | None = None
    """Likewise for the reanalysis."""
    report: StageConfig | None = None
    """Likewise for the report."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        reasons = dict.fromkeys(("inflation", "diagnostics", "report"), "it runs on one core")
        for name, reason in (reasons | {"forecast": "`model.resources` gives the model its cores"}).items():
            if (stage := getattr(self, name)) and stage.cores:
                raise ValueError(f"`{name}.cores` would have no effect, because {reason}. Remove it.")
        if self.forecast and self.forecast.local:
            raise ValueError("the forecast cannot be `local`. To run it here, leave out --profile slurm.")
        return self


class JobsConfig(Section):
    members: Annotated[Count | None, shorthand(word_for_none("all"), int, Literal["all"])] = 1
    """How many members one job forecasts and one file holds, or `all`."""
    cycles: Count = 1
    """How many cycles one job runs; above 1, a job does every stage of them for all members."""
    slurm: SlurmConfig | None = None
    """What jobs ask for under `enkf run --profile slurm`."""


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


class KeepConfig(Section):
    every: Annotated[Count | None, shorthand(word_for_none("never"), int, Literal["never"])] = 1
    """Keep the members of every so many cycles, besides the start and the last; `keep: last` is `never`."""

    def settled(self) -> Keep:
        return Keep(self.every)


def _in_full(value: Any) -> Any:
    if isinstance(value, dict | KeepConfig):
        return value
    if value not in ("all", "last"):
        raise ValueError("must be `all`, `last`, or the like of `{every: 10}` for every tenth cycle")
    return {"every": 1 if value == "all" else "never"}


KeepSetting = Annotated[KeepConfig, shorthand(_in_full, KeepConfig, Literal["all", "last"])]
"""The section, with its short forms."""


class FailuresConfig(Section):
    allowed: Annotated[int, Field(ge=0), BeforeValidator(not_yes_or_no)] = 0
    """How many members one cycle may lose, after `model.retries`. The analysis replaces them."""

    def settled(self) -> Failures:
        return Failures(self.allowed)


FailuresSetting = Annotated[
    FailuresConfig,
    shorthand(lambda v: {"allowed": v} if isinstance(v, int | str) else v, FailuresConfig, int),
]
"""The section, or just the number allowed."""


class ModuleConfig(Section):
    configfile: str
    """The experiment's own file."""
    set: Words = []
    """Changes to it, as `--set` takes them."""
    needs: Words = []
    """More files that the run must wait for."""
    profile: str | None = None
    """As `--profile` takes it."""
