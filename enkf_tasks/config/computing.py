"""The keys that say how a run is carried out: `jobs`, `dask`, `keep`, `failures`, and use as a module."""

import math
import re
from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, JsonValue, model_validator

from enkf_tasks.clock import parse_duration
from enkf_tasks.config.sbatch_options import read_options
from enkf_tasks.config.section import Count, Quantity, Section, Words, not_yes_or_no, shorthand, word_for_none
from enkf_tasks.plan import Failures, Keep

_MEGABYTES = {"m": 1, "g": 1e3, "t": 1e6, "mi": 2**20 / 1e6, "gi": 2**30 / 1e6, "ti": 2**40 / 1e6}
_MEBIBYTES = {"m": 1, "g": 2**10, "t": 2**20}


def _size(text: str) -> tuple[float, str]:
    match = re.fullmatch(r"\s*([0-9]*\.?[0-9]+)\s*([mgt]i?)b?\s*", text.lower())
    if not match or not float(match[1]):
        raise ValueError(f"'{text}' is not a size such as '500 MB' or '4 GB'")
    return float(match[1]), match[2]


def megabytes(text: str) -> int:
    """Read a size such as `500 MB` or `4 GiB`, and round it up to whole megabytes."""
    number, unit = _size(text)
    return math.ceil(number * _MEGABYTES[unit])


def mebibytes(text: str) -> int:
    """Read a job's memory as Slurm does, for which `4G`, `4 GB` and `4 GiB` are all 4,096 MiB."""
    number, unit = _size(text)
    return math.ceil(number * _MEBIBYTES[unit[0]])


def minutes(text: str) -> int:
    """Read a time such as `2 hours`, or Slurm's `days-hours:minutes:seconds`, and round it up to minutes."""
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
    """Return a validator that keeps the text as it is, provided that `read` accepts it."""

    def check(text: str) -> str:
        read(text)
        return text

    return AfterValidator(check)


_Text = Annotated[str, BeforeValidator(_number_as_text, json_schema_input_type=str | int)]


class _RequestConfig(Section):
    partition: _Text | None = None
    """The Slurm partition; by default, the cluster's default one."""
    account: _Text | None = None
    """The account to charge; by default, your default account."""
    time: Annotated[_Text, _readable_by(minutes)] | None = None
    """The time limit of one job, such as `2 hours` or `02:00:00`."""
    memory: Annotated[_Text, _readable_by(mebibytes)] | None = None
    """The memory of one job on each of its nodes, such as `4 GB`. As in Slurm, a GB is 1,024 MiB."""
    options: Annotated[str, _readable_by(read_options)] | None = None
    """More options for sbatch, such as `--qos=long`. They take the place of the defaults of enkf-tasks."""

    @model_validator(mode="after")
    def _check_options(self) -> Self:
        for option in read_options(self.options) if self.options else ():
            if option.sets in ("partition", "account", "time", "memory") and getattr(self, option.sets):
                raise ValueError(
                    f"`{option.sets}` is set, and so is --{option.name} in `options`. Remove one."
                )
        return self


class StageConfig(_RequestConfig):
    cores: Count | None = None
    """The cores of a weights, update, reanalysis or cycles job; by default 1 to 8, by the ensemble's size."""
    local: bool | None = None
    """Whether the stage runs on the machine of `enkf run`, and not through Slurm. By default inflation,
    diagnostics and report do so, unless the ensemble is very large."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.local:
            self.refuse(*_RequestConfig.model_fields, because="a `local` stage is not sent to Slurm")
        return self


class SlurmConfig(_RequestConfig):
    max_jobs: Count = 100
    """How many jobs may be queued or running at once."""
    forecast: StageConfig | None = None
    """What the jobs that run the model ask for, in place of the keys above."""
    extended_forecast: StageConfig | None = None
    """What the jobs that run the model for an extended forecast ask for; by default, as `forecast`."""
    weights: StageConfig | None = None
    """What the weights job asks for, in place of the keys above."""
    inflation: StageConfig | None = None
    """What the inflation job asks for, in place of the keys above."""
    update: StageConfig | None = None
    """What the update job asks for, in place of the keys above."""
    diagnostics: StageConfig | None = None
    """What the diagnostics job asks for, in place of the keys above."""
    cycles: StageConfig | None = None
    """What the jobs that do every stage ask for, when `jobs.cycles` is above 1; by default, as `forecast`."""
    reanalysis: StageConfig | None = None
    """What the reanalysis job asks for, in place of the keys above."""
    report: StageConfig | None = None
    """What the report job asks for, in place of the keys above."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        reasons = dict.fromkeys(("inflation", "diagnostics", "report"), "it runs on one core")
        models = dict.fromkeys(
            ("forecast", "extended_forecast"), "`model.resources` gives the model its cores"
        )
        for name, reason in (reasons | models).items():
            if (stage := getattr(self, name)) and stage.cores:
                raise ValueError(f"`{name}.cores` would have no effect, because {reason}. Remove it.")
        if any(stage and stage.local for stage in (self.forecast, self.extended_forecast)):
            raise ValueError("the forecast cannot be `local`. To run it here, leave out --profile slurm.")
        return self


class JobsConfig(Section):
    members: Annotated[Count | None, shorthand(word_for_none("all"), int, Literal["all"])] = 1
    """How many members one job forecasts and one file holds, or `all`."""
    cycles: Count = 1
    """How many cycles one job runs. Above 1, one job does every stage of those cycles for all members."""
    slurm: SlurmConfig | None = None
    """What jobs ask for under `enkf run --profile slurm`."""


class JobqueueConfig(Section):
    system: Literal["slurm", "pbs", "lsf", "sge", "oar", "moab", "htcondor"] = "slurm"
    """The queueing system."""
    jobs: Count = 1
    """How many jobs of workers may run at once. They start when there is work, and end when they are idle."""
    options: dict[str, JsonValue]
    """The arguments of dask-jobqueue's cluster class, such as `cores` and `memory` per job, `queue` and
    `walltime`."""


class DaskConfig(Section):
    scheduler: str | None = None
    """The address of a running scheduler, as `tcp://node1:8786`."""
    scheduler_file: str | None = None
    """The file that a running scheduler has written with `--scheduler-file`, in place of `scheduler`."""
    jobqueue: JobqueueConfig | None = None
    """A cluster that the run itself starts and stops through dask-jobqueue, in place of `scheduler`."""
    wait: Quantity = "10 minutes"
    """How long the run waits without any worker before it stops: in seconds, or a time such as `2 hours`."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.one_of("scheduler", "scheduler_file", "jobqueue")
        return self


DaskSetting = Annotated[
    DaskConfig | None, shorthand(lambda v: {"scheduler": v} if isinstance(v, str) else v, DaskConfig, str)
]


class KeepConfig(Section):
    every: Annotated[Count | None, shorthand(word_for_none("never"), int, Literal["never"])] = 1
    """Keep the members of every so many cycles, or `never`. The initial ensemble and the last cycle's members
    always stay. `keep: last` is short for `every: never`."""

    def settled(self) -> Keep:
        return Keep(self.every)


def _expand_keep(value: Any) -> Any:
    if isinstance(value, dict | KeepConfig):
        return value
    if value not in ("all", "last"):
        raise ValueError("must be `all`, `last`, or the like of `{every: 10}` for every tenth cycle")
    return {"every": 1 if value == "all" else "never"}


KeepSetting = Annotated[KeepConfig, shorthand(_expand_keep, KeepConfig, Literal["all", "last"])]
"""The section `keep`, or one of its short forms `all` and `last`."""


class FailuresConfig(Section):
    allowed: Annotated[int, Field(ge=0), BeforeValidator(not_yes_or_no)] = 0
    """How many members may fail in one cycle, even after `model.retries`. The analysis replaces them."""

    def settled(self) -> Failures:
        return Failures(self.allowed)


FailuresSetting = Annotated[
    FailuresConfig,
    shorthand(lambda v: {"allowed": v} if isinstance(v, int | str) else v, FailuresConfig, int),
]
"""The section `failures`, or just the number of members that may fail."""


class ModuleConfig(Section):
    configfile: str
    """The experiment's config file."""
    set: Words = []
    """Changes to that config, as `--set` takes them."""
    needs: Words = []
    """More files that the run must wait for."""
    profile: str | None = None
    """The Snakemake profile, as `--profile` takes it."""
