"""What the Snakefile needs to know, kept here where tests can import it."""

import shlex
import shutil
import sys
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from enkf_tasks.bundled import bundled
from enkf_tasks.driver.logs import forget_snakemake, prune_logs
from enkf_tasks.driver.requests import Request, model_resources, placements
from enkf_tasks.driver.segments import Segment, Span, next_segment, pending_reanalyses
from enkf_tasks.errors import EnkfError, explain, explain_full_disk
from enkf_tasks.plan import Plan, from_json
from enkf_tasks.store.atomic import read_json, write_json
from enkf_tasks.store.folder import CycleFolder, RunFolder, batch_name, cycle_name
from enkf_tasks.store.lock import DriverLock, JobLock, current_token
from enkf_tasks.store.slurm_jobs import forget_ended_jobs, note_jobs
from enkf_tasks.store.variables import read_variables

# The Snakemake config key by which `enkf run` says that it has prepared the working directory.
DRIVEN = "driven_by_enkf_run"
# Under these Snakemake runs no job. Only its command line tells so while the Snakefile is being read.
_ONLY_LOOKING = {"--lint", "--dag", "--rulegraph", "--filegraph", "--d3dag", "--summary", "-S"}
_ONLY_LOOKING |= {"--detailed-summary", "-D", "--list", "--list-rules", "-l", "--list-target-rules", "--lt"}


def _segment_file(folder: RunFolder) -> Path:
    return folder.scratch / "segment.json"


def begin_segment(folder: RunFolder, plan: Plan, requests: Mapping[str, Request]) -> Segment | None:
    """Choose the next segment, and clear away what an interrupted one left. The caller holds the lock."""
    segment = next_segment(folder, plan, folder.finished(), pending_reanalyses(folder, plan))
    forget_snakemake(folder)
    shutil.rmtree(folder.scratch, ignore_errors=True)
    shutil.rmtree(folder.work, ignore_errors=True)
    folder.failure.unlink(missing_ok=True)
    if segment:
        by_stage = {stage: asdict(request) for stage, request in requests.items()}
        write_json(_segment_file(folder), {"segment": asdict(segment), "requests": by_stage})
    return segment


def tidy_up(folder: RunFolder, failed: bool = False) -> None:
    """After a failure the logs all stay, to be looked into."""
    forget_ended_jobs(folder.path)
    with suppress(OSError):
        folder.work.rmdir()
    if not failed:
        prune_logs(folder, folder.finished(), jobs_running=False)


@dataclass(frozen=True)
class Work:
    """One segment, in the rules' terms. Paths are relative to the results folder, so none needs escaping."""

    directory: Path
    plan: Plan
    segment: Segment
    requests: Mapping[str, Request]
    token: str
    lock: DriverLock | JobLock | None = None
    driven: bool = False

    @property
    def job(self) -> str:
        return f"exec {shlex.quote(sys.executable)} -m enkf_tasks.driver.job {self.token}"

    @property
    def batches(self) -> list[str]:
        return [batch_name(members) for members in self.plan.member_batches()]

    @property
    def model_cores(self) -> int:
        model = model_resources(self.plan)
        return model.threads * model.tasks

    def local(self, stage: str) -> bool:
        return self.requests[stage].local

    def threads(self, stage: str, workflow: Any) -> Callable[[Any], int]:
        """For stages that can use many. A function, since the rules are read before there is an executor."""

        def threads(wildcards: Any) -> int:
            if workflow.non_local_exec or workflow.remote_exec:
                return max(self.requests[stage].cores, self.model_cores if stage == "cycles" else 1)
            # Lagged reanalyses are independent jobs, which fill the cores by themselves.
            return (
                1
                if stage == "reanalysis" and len(self.segment.reanalyses) >= workflow.cores
                else workflow.cores
            )

        return threads

    def resources(self, stage: str) -> dict[str, int | str]:
        """By the names that Snakemake's cluster plugins read."""
        request, model = self.requests[stage], model_resources(self.plan)
        found: dict[str, int | str | None] = {
            "runtime": request.minutes,
            "mem_mb": request.memory_mb,
            "slurm_partition": request.partition,
            "slurm_account": request.account,
            "sbatch_options": request.options,
        }
        if stage in ("forecast", "cycles"):
            found |= {"nodes": model.nodes, "mem_mb": request.memory_mb or model.memory_mb}
            if model.tasks > 1:
                # `mpi` tells the Slurm plugin that the command launches its own tasks.
                found |= {"tasks": model.tasks, "cpus_per_task": model.threads, "mpi": "srun"}
            elif model.threads > 1:
                # Said outright, since Snakemake cuts a rule's threads down to --cores.
                found["cpus_per_task"] = max(model.threads, request.cores)
        return {name: value for name, value in found.items() if value}

    @property
    def files(self) -> RunFolder:
        return RunFolder(Path())

    def cycle(self, number: int | str = "{cycle}") -> CycleFolder:
        return self.files.cycle(number)

    @staticmethod
    def _pattern(cycles: Iterable[int]) -> str:
        return "|".join(map(cycle_name, cycles)) or "none"

    def cycles_pattern(self, batched: bool) -> str:
        """The cycles that the rules for single stages may make, or those that end a batch."""
        wanted = batched == (self.plan.cycles_per_job > 1)
        return self._pattern(last for _, last in self.segment.cycles if wanted)

    @property
    def start_pattern(self) -> str:
        return self._pattern([0] if self.segment.finished < 0 else [])

    def _marker(self, span: Span) -> int:
        """The cycle of a span that is reanalysed last."""
        return span[0] if self.plan.smoother and self.plan.smoother.lag is None else span[-1]

    @property
    def reanalyses_pattern(self) -> str:
        return self._pattern(map(self._marker, self.segment.reanalyses))

    def batch_of(self, cycle: str) -> Span:
        return next(span for span in self.segment.cycles if span[-1] == int(cycle))

    def reanalysis_of(self, cycle: str) -> Span:
        return next(span for span in self.segment.reanalyses if self._marker(span) == int(cycle))

    def ready_for(self, cycle: str) -> Path:
        """The file that says that the members are there to start a cycle from."""
        previous = self.cycle(int(cycle) - 1)
        return previous.updated if int(cycle) - 1 > max(self.segment.finished, 0) else previous.diagnostics

    def truth_before(self, cycle: str) -> str:
        return self.cycle(int(cycle) - 1).truth_file.path

    def finished_before(self, cycle: str, by: int) -> list[Path]:
        """Cycles finish in order, and forecasts stay close behind, so that `keep` can bound the disk."""
        if (earlier := int(cycle) - by) < 0:
            return []
        reanalyses = [self.cycle(k).reanalysed for k in self.segment.reanalysed_by(self.plan, earlier)]
        return [self.cycle(earlier).diagnostics, *reanalyses]

    def finishing(self, first: int, last: int) -> list[Path]:
        """The files that say that these cycles are finished."""
        ends = [end for start, end in self.segment.cycles if start <= last and end >= first]
        return [self.cycle(cycle).diagnostics for cycle in [*([0] if first == 0 else []), *ends]]

    def before_reanalysis(self, cycle: str) -> list[Path]:
        first, last = self.reanalysis_of(cycle)
        return self.finishing(first, self.plan.last_used(last))

    @property
    def before_report(self) -> list[Path]:
        reanalyses = [self.cycle(self._marker(span)).reanalysed for span in self.segment.reanalyses]
        return self.finishing(0, self.segment.end) + reanalyses

    @property
    def targets(self) -> list[Path]:
        return (
            [self.files.report, self.files.summary, self.files.estimates]
            if self.segment.last
            else self.before_report
        )

    def note_start(self, workflow: Any) -> None:
        """Slurm's executor gives all its jobs one name, by which the next run can find them."""
        if workflow.executor_plugin.name == "slurm":
            note_jobs(self.directory, workflow.scheduler._executor.run_uuid)

    def say_done(self) -> None:
        folder, total = RunFolder(self.directory), self.plan.clock.cycles
        if self.driven:
            return
        tidy_up(folder)
        if folder.summary.exists():
            print(f"The experiment is finished. The report is {folder.report}", file=sys.stderr)
        else:
            print(
                f"This was one segment: {max(folder.finished(), 0)} of {total} cycles are finished. Run the"
                " same command again to go on, or use `enkf run`, which goes on by itself.",
                file=sys.stderr,
            )

    def say_failed(self) -> None:
        folder = RunFolder(self.directory)
        if self.driven:
            return
        if full := explain_full_disk(folder.path):
            print(f"Error: {full}", file=sys.stderr)
        elif folder.failure.exists():
            print(f"Error: {folder.failure.read_text(encoding='utf-8')}", file=sys.stderr)
        tidy_up(folder, failed=True)


def _prepared(folder: RunFolder, token: str, driven: bool) -> Work:
    # Before Snakemake, inside a job of an earlier run, can remove what the job is meant to write.
    lock, stored = JobLock(folder.path, token), read_json(_segment_file(folder))
    requests = {stage: Request(**request) for stage, request in stored["requests"].items()}
    return Work(
        folder.path, folder.read_plan(), from_json(Segment, stored["segment"]), requests, token, lock, driven
    )


def _plain(workflow: Any) -> Work:
    from enkf_tasks.config.load import load_config
    from enkf_tasks.driver.prepare import lock_and_prepare
    from enkf_tasks.planning.experiment import survey

    # No `configfile:` directive: Snakemake would merge the demo's settings underneath the user's.
    paths = list(workflow.config_settings.configfiles or [bundled("config") / "config.yaml"])
    if len(paths) > 1:
        raise EnkfError("Give one --configfile: paths are relative to it. Change single keys with --config.")
    if workflow.overwrite_workdir is not None:
        raise EnkfError(
            "--directory is not supported: the working directory is the config's `output`. Set that instead."
        )
    file = load_config(Path(paths[0]), overrides=workflow.config_settings.config)
    folder = RunFolder(file.output)
    if not workflow.is_main_process:
        return _prepared(folder, current_token(folder.path), driven=False)
    lock, directory = None, folder.path
    if workflow.output_settings.dryrun or _ONLY_LOOKING & {word.partition("=")[0] for word in sys.argv}:
        # Snakemake makes the folder that it works in.
        directory = directory if directory.exists() else workflow.snakemake_tmp_dir
        experiment = survey(file, cycling=True)
        plan, requests = experiment.plan, placements(experiment.plan, experiment.variables)
        segment = next_segment(folder, plan, folder.finished(), pending_reanalyses(folder, plan))
    else:
        plan, lock = lock_and_prepare(file)
        requests = placements(plan, read_variables(folder.layout))
        segment = begin_segment(folder, plan, requests)
    if segment is None:
        print(f"The experiment is finished. The report is {folder.report}", file=sys.stderr)
    return Work(
        directory,
        plan,
        segment or Segment(plan.clock.cycles, (), (), True),
        requests,
        lock.token if lock else "",
        lock,
    )


def open_work(workflow: Any, config: Mapping[str, Any]) -> Work:
    """Called as the Snakefile is read. Under plain `snakemake` it locks and prepares the results folder."""
    if DRIVEN in config:
        return _prepared(RunFolder(Path.cwd()), config[DRIVEN].removeprefix("token-"), driven=True)
    try:
        return _plain(workflow)
    except Exception as error:
        message = explain(error, "the folder")
        if message is None:
            raise
        # Not an Exception, which Snakemake would wrap in a traceback.
        sys.exit(f"Error: {message}")
