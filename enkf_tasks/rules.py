"""What the Snakefile needs to know, kept here where tests can import it."""

import os
import shlex
import shutil
import sys
import threading
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from enkf_tasks.bundled import bundled
from enkf_tasks.errors import EnkfError
from enkf_tasks.segments import Segment, Span, next_segment, pending_reanalyses
from enkf_tasks.settings import Plan, from_json
from enkf_tasks.settings.model import Resources
from enkf_tasks.storage.atomic import PARTIAL, read_json, write_json
from enkf_tasks.storage.folder import CycleFolder, RunFolder, batch_name, cycle_name
from enkf_tasks.storage.lock import DriverLock, current_token

# The Snakemake config key by which `enkf run` says that it has prepared the working directory.
DRIVEN = "driven_by_enkf_run"


def _segment_file(folder: RunFolder) -> Path:
    return folder.scratch / "segment.json"


def begin_segment(folder: RunFolder, plan: Plan) -> Segment | None:
    """Choose the next segment, and clear away what an interrupted one left. The caller holds the lock."""
    segment = next_segment(folder, plan, folder.finished(), pending_reanalyses(folder, plan))
    # Our lock and our whole files make Snakemake's records needless, and after a kill they would block it.
    for records in ("locks", "incomplete", "metadata"):
        shutil.rmtree(folder.path / ".snakemake" / records, ignore_errors=True)
    shutil.rmtree(folder.scratch, ignore_errors=True)
    shutil.rmtree(folder.work, ignore_errors=True)
    folder.failure.unlink(missing_ok=True)
    if segment:
        spans = ((segment.finished + 1, segment.end), *segment.reanalyses)
        cycles = [folder.cycle(cycle).path for first, last in spans for cycle in range(first, last + 1)]
        patterns = [
            (folder.path, ""),
            (folder.cycle(0).window.parent, ""),
            *((path, "**/") for path in cycles),
        ]
        for partial in [found for path, below in patterns for found in path.glob(f"{below}.*{PARTIAL}")]:
            partial.unlink(missing_ok=True)
        write_json(_segment_file(folder), asdict(segment))
    return segment


def tidy_up(folder: RunFolder) -> None:
    with suppress(OSError):
        folder.work.rmdir()
    for log in folder.logs.glob("*.log"):
        if not log.stat().st_size:
            log.unlink()


@dataclass(frozen=True)
class Work:
    """One segment, in the rules' terms. Paths are relative to the results folder, so none needs escaping."""

    directory: Path
    plan: Plan
    segment: Segment
    token: str
    lock: DriverLock | None = None
    driven: bool = False

    @property
    def job(self) -> str:
        return f"{shlex.quote(sys.executable)} -m enkf_tasks.job {self.token}"

    @property
    def batches(self) -> list[str]:
        return [batch_name(members) for members in self.plan.member_batches()]

    @property
    def model_cores(self) -> int:
        wanted = (self.plan.model and self.plan.model.resources) or Resources()
        return wanted.threads * wanted.tasks

    @property
    def model_resources(self) -> dict[str, int | str]:
        """For the rules that run the model, by the names that Snakemake's cluster plugins read."""
        if not (wanted := self.plan.model and self.plan.model.resources):
            return {}
        found: dict[str, int | str | None] = {"nodes": wanted.nodes, "mem_mb": wanted.memory_mb}
        if wanted.tasks > 1:
            # `mpi` tells the Slurm plugin that the command launches its own tasks.
            found |= {"tasks": wanted.tasks, "cpus_per_task": wanted.threads, "mpi": "srun"}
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

    def reanalysis_threads(self, cores: int) -> int:
        """Lagged reanalyses are independent jobs, which fill the cores by themselves."""
        return cores if len(self.segment.reanalyses) < cores else 1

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

    def say_done(self) -> None:
        folder, total = RunFolder(self.directory), self.plan.clock.cycles
        tidy_up(folder)
        if self.driven:
            return
        if folder.report.exists():
            print(f"The experiment is finished. The report is {folder.report}", file=sys.stderr)
        else:
            print(
                f"This was one segment: {max(folder.finished(), 0)} of {total} cycles are finished. Run the"
                " same command again to go on, or use `enkf run`, which goes on by itself.",
                file=sys.stderr,
            )

    def say_failed(self) -> None:
        failure = RunFolder(self.directory).failure
        if failure.exists() and not self.driven:
            print(f"Error: {failure.read_text(encoding='utf-8')}", file=sys.stderr)


def _end_with_driver(descriptor: int) -> None:
    """`enkf run` holds the other end of a pipe. If it is killed, this Snakemake must start no more jobs."""

    def watch() -> None:
        os.read(descriptor, 1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _prepared(folder: RunFolder, driven: bool) -> Work:
    segment = from_json(Segment, read_json(_segment_file(folder)))
    return Work(folder.path, folder.read_plan(), segment, current_token(folder.path), driven=driven)


def _plain(workflow: Any) -> Work:
    from enkf_tasks.config.load import load_config
    from enkf_tasks.prepare import lock_and_prepare
    from enkf_tasks.survey import survey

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
        return _prepared(folder, driven=False)
    lock = None
    if workflow.output_settings.dryrun:
        plan = survey(file, cycling=True).plan
        segment = next_segment(folder, plan, folder.finished(), pending_reanalyses(folder, plan))
    else:
        plan, lock = lock_and_prepare(file)
        segment = begin_segment(folder, plan)
    if segment is None:
        print(f"The experiment is finished. The report is {folder.report}", file=sys.stderr)
    return Work(
        folder.path,
        plan,
        segment or Segment(plan.clock.cycles, (), (), True),
        lock.token if lock else "",
        lock,
    )


def open_work(workflow: Any, config: Mapping[str, Any]) -> Work:
    """Called as the Snakefile is read. Under plain `snakemake` it locks and prepares the results folder."""
    if DRIVEN in config:
        if workflow.is_main_process:
            _end_with_driver(int(config[DRIVEN]))
        return _prepared(RunFolder(Path.cwd()), driven=True)
    try:
        return _plain(workflow)
    except EnkfError as error:
        # Not an Exception, which Snakemake would wrap in a traceback.
        sys.exit(f"Error: {error}")
