"""`enkf run`: running or resuming an experiment, through to the report."""

import time
from collections.abc import Callable, Sequence

from enkf_tasks.cli.terminal import console, print_summary, progress
from enkf_tasks.config.load import ConfigFile
from enkf_tasks.driver.forecasts import forecast_failure
from enkf_tasks.driver.logs import snakemake_log
from enkf_tasks.driver.prepare import lock_and_prepare
from enkf_tasks.driver.runner import run_segments, snakemake_arguments
from enkf_tasks.driver.start_snakemake import SnakemakeProcess
from enkf_tasks.plan import Plan
from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.reading import read_json


def run_experiment(
    file: ConfigFile,
    cores: int,
    profile: str | None = None,
    for_snakemake: Sequence[str] = (),
    redo_from: str | None = None,
    accept_changes: bool = False,
    when_prepared: Callable[[RunFolder, Plan], None] | None = None,
    reissue_from: str | None = None,
    ready: SnakemakeProcess | None = None,
) -> bool:
    """Prepare the results folder, and run what is left to do while showing the progress.

    Return False if the profile or the arguments `for_snakemake` kept it from doing the work, as --dry-run
    does.
    """
    folder, arguments = RunFolder(file.output), snakemake_arguments(file, profile, for_snakemake)
    plan, lock = lock_and_prepare(file, redo_from, accept_changes, reissue_from)
    try:
        if when_prepared:
            when_prepared(folder, plan)
        with progress(folder, plan) as tick:
            return run_segments(folder, plan, cores, arguments, tick, ready=ready)
    finally:
        lock.release()


def _counted(number: int, noun: str) -> str:
    return f"{number} {noun}s" if number > 1 else f"{number} {noun}"


def _print_plan(folder: RunFolder, plan: Plan) -> None:
    parts = [_counted(plan.members, "member"), _counted(plan.clock.cycles, "cycle")]
    if (finished := folder.finished()) > 0:
        parts.append(f"{finished} already finished")
    console.print(", ".join(parts))
    for note in folder.read_record()["notes"]:
        console.print(f"Note: {note}")


def run(
    file: ConfigFile,
    cores: int,
    profile: str | None,
    for_snakemake: Sequence[str],
    redo_from: str | None,
    accept_changes: bool,
    reissue_from: str | None = None,
    ready: SnakemakeProcess | None = None,
) -> None:
    began, folder = time.monotonic(), RunFolder(file.output)
    if run_experiment(
        file, cores, profile, for_snakemake, redo_from, accept_changes, _print_plan, reissue_from, ready
    ):
        print_summary(read_json(folder.summary))
        if failure := forecast_failure(folder):
            raise failure
        console.print(f"Finished in {time.monotonic() - began:.0f} s. The report is {folder.report}")
    else:
        console.print(snakemake_log(folder).read_text(errors="replace"))
        console.print("With these arguments Snakemake did not finish the experiment.")
