"""The files, wildcards and resources of the rules in workflow/rules, for one segment of cycles.

`enkf run` calls `begin_segment`, and starts Snakemake, which reads the segment back through `open_segment`.
Under plain `snakemake`, `open_segment` itself prepares the results folder and begins a segment.
"""

import shlex
import shutil
import sys
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

from enkf_tasks.bundled import bundled
from enkf_tasks.driver import stand_in
from enkf_tasks.driver.forecasts import forecast_failure
from enkf_tasks.driver.logs import forget_snakemake, prune_logs
from enkf_tasks.driver.resources import RUN_THE_MODEL, JobResources, default_resources, model_resources
from enkf_tasks.driver.segments import Segment, Span, next_segment, pending_reanalyses
from enkf_tasks.errors import EnkfError, explain, explain_full_disk
from enkf_tasks.plan import Plan, from_json
from enkf_tasks.store.atomic import write_json
from enkf_tasks.store.folder import CycleFolder, RunFolder, batch_name, cycle_name
from enkf_tasks.store.forecasts import EXTENDED
from enkf_tasks.store.lock import DriverLock, JobLock, current_token
from enkf_tasks.store.passes import PassFolder, last_file
from enkf_tasks.store.reading import read_json
from enkf_tasks.store.slurm_jobs import forget_ended_jobs, note_jobs
from enkf_tasks.store.variables import read_variables

# The Snakemake config key by which `enkf run` says that it has prepared the working directory.
DRIVEN = "driven_by_enkf_run"
# With these flags Snakemake runs no job. While the Snakefile is read, only the command line shows that.
_READ_ONLY_FLAGS = {"--lint", "--dag", "--rulegraph", "--filegraph", "--d3dag", "--summary", "-S"}
_READ_ONLY_FLAGS |= {
    "--detailed-summary",
    "-D",
    "--list",
    "--list-rules",
    "-l",
    "--list-target-rules",
    "--lt",
}
# Snakemake has workers for only so many local jobs that count no core.
_MOST_BESIDE = 5

Chooser = Callable[[RunFolder, Plan], Segment | None]


def _segment_file(folder: RunFolder) -> Path:
    return folder.scratch / "segment.json"


def work_left(folder: RunFolder, plan: Plan) -> Segment | None:
    """Return the next segment of a whole experiment."""
    return next_segment(folder, plan, folder.finished(), pending_reanalyses(folder, plan))


def begin_segment(
    folder: RunFolder, plan: Plan, job_resources: Mapping[str, JobResources], choose: Chooser = work_left
) -> Segment | None:
    """Choose the next segment, and clear away what an interrupted one left. The caller holds the lock."""
    segment = choose(folder, plan)
    forget_snakemake(folder)
    shutil.rmtree(folder.scratch, ignore_errors=True)
    shutil.rmtree(folder.work, ignore_errors=True)
    folder.failure.unlink(missing_ok=True)
    if segment:
        by_stage = {stage: asdict(wanted) for stage, wanted in job_resources.items()}
        write_json(_segment_file(folder), {"segment": asdict(segment), "resources": by_stage})
    return segment


def tidy_up(folder: RunFolder, failed: bool = False) -> None:
    """Clear up after a segment. If it has failed, all logs stay for the user to read."""
    forget_ended_jobs(folder.path)
    # The folders in which extended forecasts have passed on their restart files are empty by now.
    for path in (*folder.work.glob(f"*/{EXTENDED}_*"), *folder.work.glob("[0-9]" * 6), folder.work):
        with suppress(OSError):
            path.rmdir()
    if not failed:
        prune_logs(folder, folder.finished(), jobs_running=False)


@dataclass(frozen=True)
class SegmentRules:
    """What the rules ask about one segment. In workflow/rules it is called SEGMENT.

    Paths are relative to the results folder, so that none needs escaping. `lock` is only held here, for as
    long as Snakemake runs.
    """

    directory: Path
    plan: Plan
    segment: Segment
    job_resources: Mapping[str, JobResources]
    token: str
    lock: DriverLock | JobLock | None = None
    under_enkf_run: bool = False
    WHOLE_SHARE: ClassVar[int] = 100_000

    @property
    def command(self) -> str:
        """The start of every rule's shell command."""
        python = [sys.executable, "-I", "-S", stand_in.__file__] if self.under_enkf_run else [sys.executable]
        return f"exec {shlex.join(python)} -m enkf_tasks.driver.job {self.token}"

    @property
    def batches(self) -> list[str]:
        return [batch_name(members) for members in self.plan.member_batches()]

    @property
    def model_cores(self) -> int:
        model = model_resources(self.plan)
        return model.threads * model.tasks

    def local(self, stage: str) -> bool:
        return self.job_resources[stage].local

    def threads(self, stage: str, workflow: Any) -> Callable[[Any], int]:
        """Return the `threads` of a stage that can use several.

        It is a function, since the rules are read before Snakemake has chosen an executor.
        """

        def threads(wildcards: Any) -> int:
            if workflow.non_local_exec or workflow.remote_exec:
                return max(self.job_resources[stage].cores, self.model_cores if stage == "cycles" else 1)
            # Lagged reanalyses are independent jobs, which fill the cores by themselves.
            if stage == "reanalysis" and len(self.segment.reanalyses) >= workflow.cores:
                return 1
            return workflow.cores

        return threads

    def resources(self, stage: str) -> dict[str, int | str]:
        """Return a rule's `resources`, under the names that Snakemake's cluster plugins read."""
        wanted, model = self.job_resources[stage], model_resources(self.plan)
        found: dict[str, int | str | None] = {
            "runtime": wanted.minutes,
            "mem_mb": wanted.memory_mb,
            "slurm_partition": wanted.partition,
            "slurm_account": wanted.account,
            "sbatch_options": wanted.options,
        }
        if stage in RUN_THE_MODEL:
            found |= {"nodes": model.nodes, "mem_mb": wanted.memory_mb or model.memory_mb}
            if model.tasks > 1:
                # `mpi` tells the Slurm plugin that the command launches its own tasks.
                found |= {"tasks": model.tasks, "cpus_per_task": model.threads, "mpi": "srun"}
            elif model.threads > 1:
                # The rule's `threads` would not do, since Snakemake cuts those down to --cores.
                found["cpus_per_task"] = max(model.threads, wanted.cores)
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
        """Return a regular expression for the cycles that rules may make in this segment.

        With `batched` it is for the rule `cycles`, whose output is the last cycle of its batch. Otherwise it
        is for the rules of single stages. One of the two matches nothing.
        """
        if batched != (self.plan.cycles_per_job > 1):
            return self._pattern([])
        return self._pattern(last for _, last in self.segment.cycles)

    @property
    def start_pattern(self) -> str:
        """A regular expression that matches cycle 0 only while the initial ensemble is still to be made."""
        return self._pattern([0] if self.segment.finished < 0 else [])

    def _last_reanalysed(self, span: Span) -> int:
        """Return the cycle that a reanalysis job does last. With `lag: all` the job works backwards."""
        return span[0] if self.plan.smoother and self.plan.smoother.lag is None else span[-1]

    @property
    def reanalyses_pattern(self) -> str:
        return self._pattern(map(self._last_reanalysed, self.segment.reanalyses))

    def batch_of(self, cycle: str) -> Span:
        return next(span for span in self.segment.cycles if span[-1] == int(cycle))

    def reanalysis_of(self, cycle: str) -> Span:
        return next(span for span in self.segment.reanalyses if self._last_reanalysed(span) == int(cycle))

    def ready_for(self, cycle: str) -> Path:
        """Return the file whose existence shows that the members are ready to start this cycle from."""
        previous = self.cycle(int(cycle) - 1)
        return (
            previous.update_counts if int(cycle) - 1 > max(self.segment.finished, 0) else previous.diagnostics
        )

    def truth_before(self, cycle: str) -> str:
        return self.cycle(int(cycle) - 1).truth_file.path

    def finished_before(self, cycle: str, by: int) -> list[Path]:
        """Return the files that mark an earlier cycle as finished, and the reanalyses that it makes due.

        As inputs, they make cycles finish in order, and keep forecasts from running far ahead. Otherwise
        `keep` could not bound the disk space.
        """
        if (earlier := int(cycle) - by) < 0:
            return []
        reanalyses = [self.cycle(k).reanalysed for k in self.segment.reanalysed_by(self.plan, earlier)]
        return [self.cycle(earlier).diagnostics, *reanalyses]

    def _finished_markers(self, first: int, last: int) -> list[Path]:
        """Return the outputs of this segment's jobs that mark the cycles `first` to `last` as finished."""
        ends = [end for start, end in self.segment.cycles if start <= last and end >= first]
        if first == 0:
            ends.insert(0, 0)
        return [self.cycle(cycle).diagnostics for cycle in ends]

    def before_reanalysis(self, cycle: str) -> list[Path]:
        first, last = self.reanalysis_of(cycle)
        return self._finished_markers(first, self.plan.smoothed_until(last)) + self._after_passes

    def updated(self, number: int | str) -> Path:
        """Return the file that marks the update of a calibration's pass as finished."""
        return PassFolder(self.files, number).updated

    def ran(self, number: int | str, batch: str) -> Path:
        """Return the file that tells Snakemake that a batch has gone through a pass.

        The job's own last file lies in another folder for the last pass than for the others.
        """
        return self.done(f"pass_{number}_{batch}")

    @property
    def passes_pattern(self) -> str:
        return "|".join(map(str, self.segment.passes)) or "none"

    def _run_of_pass(self, number: int) -> list[Path]:
        """Return the outputs of this segment's jobs that make the run of a pass, where 0 is the prior."""
        if not number:
            return self._finished_markers(0, self.segment.end)
        if number not in self.segment.passes:
            return []
        results = RunFolder(self.directory)
        todo = (batch for batch in self.batches if not last_file(results, self.plan, number, batch).exists())
        return [self.updated(number), *(self.ran(number, batch) for batch in todo)]

    def before_update(self, number: str) -> list[Path]:
        return self._before_passes[int(number) - 1]

    @cached_property
    def _before_passes(self) -> dict[int, list[Path]]:
        # This is worked out once, since the answer must not change as the jobs finish.
        return {number: self._run_of_pass(number) for number in range(self.plan.passes + 1)}

    @property
    def _after_passes(self) -> list[Path]:
        return self._before_passes[self.segment.passes[-1]] if self.segment.passes else []

    @property
    def forecasts_pattern(self) -> str:
        return self._pattern(last for _, last in self.segment.forecasts)

    @property
    def forecast_batches(self) -> list[str]:
        """The members of each job of an extended forecast."""
        return (
            self.batches if self.plan.cycles_per_job == 1 else [batch_name(range(1, self.plan.members + 1))]
        )

    def done(self, job: str) -> Path:
        """Return the empty file by which a job that works on extended forecasts tells Snakemake of its end.

        Their own files are no rule's output, since Snakemake deletes those of a job that fails.
        """
        return self.files.scratch / "done" / job

    def forecasts_of(self, cycle: str) -> str:
        """Return the arguments that tell a job from which cycles to forecast, and when to leave off."""
        first, last = next(span for span in self.segment.forecasts if span[-1] == int(cycle))
        return f"cycles={first}-{last}" + (f" until={self.segment.end}" if self.segment.cycles else "")

    def before_forecasts(self, cycle: str) -> list[Path]:
        return self._finished_markers(int(cycle), int(cycle))

    def beside_cycles(self, cores: int, workflow: Any) -> Callable[[Any], int]:
        """Return the `threads` of a job that needs so many cores, but must never keep a cycle's job waiting.

        On this machine it counts none while there are cycles, and runs at the lowest priority.
        """

        def threads(wildcards: Any) -> int:
            elsewhere = workflow.non_local_exec or workflow.remote_exec
            return 0 if self.segment.cycles and not elsewhere else cores

        return threads

    def share_beside_cycles(self, workflow: Any) -> Callable[[Any], int]:
        """Return how much of WHOLE_SHARE such a job takes. On a cluster they get half of the jobs at most."""

        def share(wildcards: Any) -> int:
            if not self.segment.cycles:
                return 0
            if workflow.non_local_exec or workflow.remote_exec:
                return self.WHOLE_SHARE // max((workflow.nodes or self.WHOLE_SHARE) // 2, 1)
            return self.WHOLE_SHARE // max(min(workflow.cores // self.model_cores, _MOST_BESIDE), 1)

        return share

    @property
    def before_verification(self) -> list[Path]:
        reanalyses = [self.cycle(self._last_reanalysed(span)).reanalysed for span in self.segment.reanalyses]
        own = "issue_{}" if self.plan.cycles_per_job == 1 else f"forecast_{{}}_{self.forecast_batches[0]}"
        forecasts = [self.done(own.format(cycle_name(last))) for _, last in self.segment.forecasts]
        return self._finished_markers(0, self.segment.end) + reanalyses + forecasts + self._after_passes

    @property
    def before_report(self) -> list[Path]:
        return [self.done("verification")] if self.segment.verifies else self.before_verification

    @property
    def targets(self) -> list[Path]:
        if self.segment.last:
            return [self.files.report, self.files.summary, self.files.estimates]
        return self.before_report

    def note_slurm_jobs(self, workflow: Any) -> None:
        """Store the name that the Slurm executor gives all its jobs, by which the next run can find them."""
        if workflow.executor_plugin.name != "slurm":
            return
        if queued := next((job for job in workflow.dag.jobs if not job.is_local), None):
            note_jobs(self.directory, workflow.scheduler.get_executor(queued).run_uuid)

    def announce_success(self) -> None:
        folder, total = RunFolder(self.directory), self.plan.clock.cycles
        if self.under_enkf_run:
            return
        tidy_up(folder)
        if error := forecast_failure(folder):
            print(f"Error: {error}", file=sys.stderr)
        if folder.summary.exists():
            print(f"The experiment is finished. The report is {folder.report}", file=sys.stderr)
        else:
            print(
                f"This was one segment: {max(folder.finished(), 0)} of {total} cycles are finished. Run the"
                " same command again to go on, or use `enkf run`, which goes on by itself.",
                file=sys.stderr,
            )

    def announce_failure(self) -> None:
        folder = RunFolder(self.directory)
        if self.under_enkf_run:
            return
        if full := explain_full_disk(folder.path):
            print(f"Error: {full}", file=sys.stderr)
        elif folder.failure.exists():
            print(f"Error: {folder.failure.read_text(encoding='utf-8')}", file=sys.stderr)
        tidy_up(folder, failed=True)


def _from_prepared_folder(folder: RunFolder, token: str, under_enkf_run: bool) -> SegmentRules:
    # A Snakemake in a cluster job of an earlier run must stop at this lock, before it removes outputs.
    lock, stored = JobLock(folder.path, token), read_json(_segment_file(folder))
    job_resources = {stage: JobResources(**wanted) for stage, wanted in stored["resources"].items()}
    return SegmentRules(
        folder.path,
        folder.read_plan(),
        from_json(Segment, stored["segment"]),
        job_resources,
        token,
        lock,
        under_enkf_run,
    )


def _under_plain_snakemake(workflow: Any) -> SegmentRules:
    from enkf_tasks.config.load import load_config
    from enkf_tasks.driver.prepare import lock_and_prepare
    from enkf_tasks.planning.experiment import plan_experiment

    # The Snakefile has no `configfile:`, since that would merge the demo's settings into the user's.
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
        return _from_prepared_folder(folder, current_token(folder.path), under_enkf_run=False)
    lock, directory = None, folder.path
    if workflow.output_settings.dryrun or _READ_ONLY_FLAGS & {word.partition("=")[0] for word in sys.argv}:
        # Snakemake would create its working directory, and these flags must leave no results folder behind.
        directory = directory if directory.exists() else workflow.snakemake_tmp_dir
        experiment = plan_experiment(file, cycling=True)
        plan, job_resources = experiment.plan, default_resources(experiment.plan, experiment.variables)
        segment = work_left(folder, plan)
    else:
        plan, lock = lock_and_prepare(file)
        job_resources = default_resources(plan, read_variables(folder.variables))
        segment = begin_segment(folder, plan, job_resources)
    if segment is None:
        print(f"The experiment is finished. The report is {folder.report}", file=sys.stderr)
    return SegmentRules(
        directory,
        plan,
        segment or Segment(plan.clock.cycles, (), (), True),
        job_resources,
        lock.token if lock else "",
        lock,
    )


def open_segment(workflow: Any, config: Mapping[str, Any]) -> SegmentRules:
    """Return the segment for the Snakefile. Under plain `snakemake`, first lock and prepare the folder."""
    if DRIVEN in config:
        return _from_prepared_folder(
            RunFolder(Path.cwd()), config[DRIVEN].removeprefix("token-"), under_enkf_run=True
        )
    try:
        return _under_plain_snakemake(workflow)
    except Exception as error:
        message = explain(error, "the folder")
        if message is None:
            raise
        # Snakemake would print a traceback for any other exception than SystemExit.
        sys.exit(f"Error: {message}")
