"""Running Snakemake on one segment of cycles after another, until the report is made."""

import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path

from platformdirs import AppDirs

from enkf_tasks.bundled import bundled
from enkf_tasks.config.computing import SlurmConfig
from enkf_tasks.config.load import ConfigFile
from enkf_tasks.driver import slurm
from enkf_tasks.driver.fork_server import REPORT_ADDRESS, fork_server
from enkf_tasks.driver.logs import explain_stop, prune_logs, snakemake_log
from enkf_tasks.driver.resources import JobResources, default_resources
from enkf_tasks.driver.rules import DRIVEN, Chooser, begin_segment, tidy_up, work_left
from enkf_tasks.driver.start_snakemake import SnakemakeProcess
from enkf_tasks.errors import EnkfError
from enkf_tasks.parallel.cluster import own_cluster
from enkf_tasks.parallel.descendants import end_with_children
from enkf_tasks.parallel.threads import available_cores
from enkf_tasks.plan import Plan
from enkf_tasks.store.audit import audit_finished
from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.leftovers import clear_leftovers
from enkf_tasks.store.lock import current_token
from enkf_tasks.store.slurm_jobs import cancel_jobs, read_notices
from enkf_tasks.store.variables import read_variables

_POLL_SECONDS, _PRUNE_SECONDS = 0.25, 10
_IMPORTED_BY_JOBS = ["enkf_tasks.driver.batch", "enkf_tasks.models.command", "enkf_tasks.models.python"]


@dataclass(frozen=True)
class SnakemakeArguments:
    """Words for Snakemake's command line. `slurm` is set only under the bundled Slurm profile."""

    words: Sequence[str]
    slurm: SlurmConfig | None = None


def _has_profile(name: str) -> bool:
    """Tell whether the user has a profile of this name, in one of the places where Snakemake looks."""
    homes = AppDirs("snakemake", "snakemake")
    places = [Path(home, name) for home in (".", homes.user_config_dir, homes.site_config_dir)]
    return any(any(place.glob(f"{stem}*.yaml")) for place in places for stem in ("config", "profile"))


def _note(text: str) -> None:
    print(f"Note: {text}", file=sys.stderr, flush=True)


def snakemake_arguments(file: ConfigFile, profile: str | None, given: Sequence[str]) -> SnakemakeArguments:
    """Return the arguments that select the profile, followed by those `given` after `--`."""
    config = file.config.jobs.slurm
    if profile == "slurm" and not _has_profile(profile):
        slurm.check_usable(file.output)
        config, ours = config or SlurmConfig(), bundled("workflow") / "profiles" / "slurm"
        return SnakemakeArguments(["--profile", str(ours), "--jobs", str(config.max_jobs), *given], config)
    if config:
        instead = ", and you have a profile of your own by that name" if profile == "slurm" else ""
        _note(
            f"jobs.slurm is not used: it belongs to the --profile slurm that comes with enkf-tasks{instead}."
        )
    if not profile:
        return SnakemakeArguments(given)
    return SnakemakeArguments(
        ["--profile", str(Path(profile).absolute()) if Path(profile).exists() else profile, *given]
    )


def _job_resources(folder: RunFolder, plan: Plan, config: SlurmConfig | None) -> dict[str, JobResources]:
    variables = read_variables(folder.variables)
    if not config:
        return default_resources(plan, variables)
    for stage in config.given(*slurm.unused_stages(plan)):
        _note(f"jobs.slurm.{stage} is not used: in this experiment there is no such job.")
    return slurm.slurm_resources(config, plan, variables, slurm.read_partitions())


def _run_snakemake(
    snakemake: SnakemakeProcess,
    folder: RunFolder,
    token: str,
    cores: int,
    arguments: SnakemakeArguments,
    tick: Callable[[], None],
) -> int:
    """Run Snakemake on the segment that has been begun, and return its exit status."""
    command = ["--snakefile", str(bundled("workflow") / "Snakefile")]
    # The prefix keeps Snakemake from reading the token as a number.
    command += ["--config", f"{DRIVEN}=token-{token}", "--local-cores", str(cores)]
    # On a cluster, --cores would cut every job's threads down to the login node's.
    if not arguments.slurm:
        command += ["--cores", str(cores)]
    command += arguments.words
    folder.logs.mkdir(exist_ok=True)
    process = snakemake.process
    try:
        snakemake.begin(folder.path, snakemake_log(folder), token, bool(arguments.slurm), command)
        finished, pruned, shown = -1, time.monotonic(), 0
        while process.poll() is None:
            with suppress(subprocess.TimeoutExpired):
                process.wait(_POLL_SECONDS)
            tick()
            for notice in read_notices(folder.scratch)[shown:]:
                _note(notice)
                shown += 1
            # Logs cannot wait for the end of the segment, which with jobs of many cycles may have thousands.
            if time.monotonic() - pruned > _PRUNE_SECONDS:
                finished, pruned = folder.finished(finished), time.monotonic()
                prune_logs(folder, finished, jobs_running=True)
        return process.returncode
    except BaseException:
        if process.poll() is None:
            end_with_children(process.pid)
            process.wait()
        cancel_jobs(folder.path)
        raise


def run_segments(
    folder: RunFolder,
    plan: Plan,
    cores: int,
    arguments: SnakemakeArguments,
    tick: Callable[[], None],
    choose: Chooser = work_left,
    ready: SnakemakeProcess | None = None,
) -> bool:
    """Run all that is left of an experiment, and call `tick` a few times a second. The caller holds the lock.

    Return False if the `arguments` kept Snakemake from doing the work, as --dry-run does. A process
    that is `ready` runs the first segment.
    """
    further = {
        "enkf_tasks.stages.extended_forecast": plan.extended_forecast,
        "enkf_tasks.stages.calibration_run": plan.passes,
        "enkf_tasks.models.output_reader": plan.model and plan.model.outputs,
    }
    modules = _IMPORTED_BY_JOBS + [module for module, needed in further.items() if needed]
    with own_cluster(plan.dask, folder.logs), fork_server(modules):
        return _run_segments(folder, plan, cores, arguments, tick, choose, ready)


def _run_segments(
    folder: RunFolder,
    plan: Plan,
    cores: int,
    arguments: SnakemakeArguments,
    tick: Callable[[], None],
    choose: Chooser,
    ready: SnakemakeProcess | None,
) -> bool:
    token, job_resources, previous = (
        current_token(folder.path),
        _job_resources(folder, plan, arguments.slurm),
        None,
    )
    while segment := begin_segment(folder, plan, job_resources, choose):
        if segment == previous:
            return False
        # A spare core imports matplotlib while Snakemake starts, so that the report need not wait for it.
        early = segment.last and available_cores() > 1
        with (
            fork_server(["enkf_tasks.stages.report"], REPORT_ADDRESS) if early else nullcontext(),
            ready if ready and ready.waiting else SnakemakeProcess() as snakemake,
        ):
            status = _run_snakemake(snakemake, folder, token, cores, arguments, tick)
        if current_token(folder.path) != token:
            raise EnkfError(
                f"Another run has taken over {folder.path}, although this one held the lock. This one has"
                " stopped. Start only one run at a time in that folder."
            )
        # The cause is looked for first, since clearing up makes room and would hide a full disk.
        stop = explain_stop(folder, status) if status else None
        shutil.rmtree(folder.path / ".snakemake" / "log", ignore_errors=True)
        tidy_up(folder, failed=bool(stop))
        if stop:
            raise stop
        # A job that Slurm preempted, and that was then submitted again, may have left unfinished files.
        clear_leftovers(folder, segment.written(plan))
        previous = segment
    audit_finished(folder, plan)
    return True
