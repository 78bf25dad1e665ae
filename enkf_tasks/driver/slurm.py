"""`--profile slurm`: checking that it can work here, and fitting each stage's resources to the partitions."""

import re
import shlex
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from enkf_tasks.config.computing import SlurmConfig, StageConfig, mebibytes, minutes
from enkf_tasks.config.sbatch_options import read_options
from enkf_tasks.driver.resources import (
    RUN_THE_MODEL,
    JobResources,
    default_memory,
    default_minutes,
    default_resources,
    model_resources,
)
from enkf_tasks.errors import EnkfError, Problems, suggest
from enkf_tasks.grids.variable import Variable
from enkf_tasks.plan import Plan
from enkf_tasks.store.slurm_jobs import ask_slurm, until_answered


@dataclass(frozen=True)
class Partition:
    """The most that one node of a Slurm partition offers, with memory in MiB and None for no time limit."""

    cores: int
    memory_mb: int
    minutes: int | None


def check_usable(output: Path) -> None:
    if not find_spec("snakemake_executor_plugin_slurm"):
        raise EnkfError(
            "--profile slurm needs Snakemake's Slurm plugin. Install enkf-tasks with its `slurm` extra: in"
            " the checkout, pip install '.[slurm]'"
        )
    if missing := [name for name in ("sbatch", "squeue", "scancel", "sinfo") if not shutil.which(name)]:
        raise EnkfError(
            f"--profile slurm needs Slurm's commands, and {missing[0]} is not on the PATH. Run it on the"
            " cluster's login node, or leave out --profile to run on this machine."
        )
    if found := re.search(r"[%\\]", str(output.resolve())):
        raise EnkfError(
            f"output: Slurm cannot write its logs below {output}, as it reads the {found[0]} as a pattern."
            " Choose or rename the folder."
        )


def read_partitions() -> dict[str | None, Partition]:
    """Ask Slurm for its partitions, and return them by name. The default one is also under the key None."""
    found: dict[str | None, Partition] = {}
    command = ("sinfo", "--all", "--exact", "--noheader", "--format=%P|%c|%m|%l")
    for line in until_answered(lambda: ask_slurm(*command)).splitlines():
        if match := re.fullmatch(r"(.+?)(\*?)\|(\d+)\+?\|(\d+)\+?\|(.*)", line.strip()):
            name, default, cores, memory, limit = match.groups()
            other = found.get(name, Partition(0, 0, None))
            found[name] = Partition(
                max(int(cores), other.cores),
                max(int(memory), other.memory_mb),
                minutes(limit) if re.search(r"[1-9].*:|:.*[1-9]", limit) else None,
            )
            if default:
                found[None] = found[name]
    return found


def _partition(name: str | None, partitions: dict[str | None, Partition], key: str) -> Partition:
    """Return the partition that the config's `key` names, or the default one.

    Of several names with commas between them, Slurm takes whichever can start the job first. The one with the
    longest time limit then stands for them all.
    """
    known, names = [each for each in partitions if each], name.split(",") if name else [None]
    for each in names:
        if each is None and each not in partitions:
            raise EnkfError(f"Slurm has no default partition. Set {key} to one of: {', '.join(known)}.")
        if each and each not in partitions:
            raise EnkfError(f"{key}: Slurm has no partition '{each}'. {suggest(each, known)}")
    return partitions[names[0]] if len(names) == 1 else max(map(partitions.__getitem__, names), key=_longest)


def _longest(partition: Partition) -> float:
    return partition.minutes or float("inf")


def _settle_options(
    sections: dict[str, StageConfig | SlurmConfig], nodes: int | None
) -> tuple[dict[str, tuple[str, str]], str | None]:
    """Return what the sbatch options that hold for a stage set, with their values and key; and the options.

    The `sections` go from the most specific to the least. An option counts as a key of its own section, so it
    is left out if a more specific section sets the same thing.
    """
    nearer = {"nodes"} if nodes else set()
    for path, section in sections.items():
        if section.options:
            options = [each for each in read_options(section.options) if each.sets not in nearer]
            line = shlex.join(word for each in options for word in each.words)
            return {each.sets: (each.value, f"{path}.options") for each in options}, line or None
        nearer |= {name for name in ("partition", "account", "time", "memory") if getattr(section, name)}
    return {}, None


def _stage_resources(
    stage: str,
    default: JobResources,
    config: SlurmConfig,
    plan: Plan,
    variables: Sequence[Variable],
    partitions: dict[str | None, Partition],
) -> JobResources:
    """Return what one stage's jobs ask for, by the config and else by default.

    A setting that exceeds the partition is refused, since the job would wait for ever. A default is cut down.
    """
    stage_config, model = getattr(config, stage) or StageConfig(), model_resources(plan)
    asks_of_slurm = bool(stage_config.model_fields_set - {"cores", "local"})
    if stage_config.local or (stage_config.local is None and default.local and not asks_of_slurm):
        return JobResources(local=True, cores=stage_config.cores or 1)
    runs_model = stage in RUN_THE_MODEL
    sections: dict[str, StageConfig | SlurmConfig] = {f"jobs.slurm.{stage}": stage_config}
    if runs_model and config.forecast:
        sections["jobs.slurm.forecast"] = config.forecast
    nodes = model.nodes if runs_model else None
    if nodes and "nodes" in (own := _settle_options(sections, None)[0]):
        raise EnkfError(f"model.resources.nodes is set, and so is --nodes in {own['nodes'][1]}. Remove one.")
    if runs_model and model.memory_mb:
        sections["model.resources"] = StageConfig(memory=f"{model.memory_mb} MiB")
    sections["jobs.slurm"] = config
    in_options, options = _settle_options(sections, nodes)

    def given(name: str) -> tuple[str | None, str]:
        """Return a setting from the most specific section that has it, along with its key."""
        found = ((getattr(each, name), f"{path}.{name}") for path, each in sections.items())
        return in_options.get(name) or next((pair for pair in found if pair[0]), (None, f"jobs.slurm.{name}"))

    name, key = given("partition")
    partition = _partition(name, partitions, key)

    def fitted(wanted: int | None, key: str, usual: int, most: int | None, unit: str) -> int:
        if wanted and most and wanted > most:
            where = f"partition '{name}'" if name else "the default partition"
            raise EnkfError(
                f"{key} asks for {wanted:,} {unit}, and {where} allows {most:,}. Ask for less, or choose"
                " another partition."
            )
        return wanted or min(usual, most or usual)

    if runs_model:
        fitted(model.threads, "model.resources.threads", 1, partition.cores, "cores")
    cores = fitted(stage_config.cores, f"jobs.slurm.{stage}.cores", default.cores, partition.cores, "cores")
    # A time or memory among the options is left for sbatch to read and to judge.
    time_limit = memory_limit = None
    if "time" not in in_options:
        (time, key), usual = given("time"), default_minutes(stage, plan, variables)
        time_limit = fitted(minutes(time) if time else None, key, usual, partition.minutes, "minutes")
    if "memory" not in in_options:
        (memory, key), usual = given("memory"), default_memory(stage, cores, plan, variables)
        memory_limit = fitted(mebibytes(memory) if memory else None, key, usual, partition.memory_mb, "MiB")
    return JobResources(
        cores=cores,
        minutes=time_limit,
        memory_mb=memory_limit,
        partition=name,
        account=given("account")[0],
        options=options,
    )


def unused_stages(plan: Plan) -> list[str]:
    """Return the stages that have no job of their own in this experiment."""
    unused = ["weights", "inflation", "update"] if plan.cycles_per_job > 1 else ["cycles"]
    if not plan.smoother:
        unused.append("reanalysis")
    if not plan.extended_forecast:
        unused.append("extended_forecast")
    return unused


def slurm_resources(
    config: SlurmConfig, plan: Plan, variables: Sequence[Variable], partitions: dict[str | None, Partition]
) -> dict[str, JobResources]:
    """Return what the jobs of each stage ask Slurm for, or raise one error with all that does not fit."""
    job_resources, problems = default_resources(plan, variables), Problems()
    for stage in (stage for stage in job_resources if stage not in unused_stages(plan)):
        with problems.gathering():
            job_resources[stage] = _stage_resources(
                stage, job_resources[stage], config, plan, variables, partitions
            )
    problems.raise_any()
    return job_resources
