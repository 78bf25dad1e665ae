"""`enkf analyse`: one analysis of the user's member files, by the stages of a cycle but without Snakemake."""

import shutil
from pathlib import Path

from enkf_tasks.analysis.innovation_statistics import observation_statistics
from enkf_tasks.analysis.observation_table import observation_columns
from enkf_tasks.analysis.predictions import predict_stored
from enkf_tasks.cli.terminal import console, print_summary
from enkf_tasks.config.load import ConfigFile
from enkf_tasks.driver.prepare import refuse_other_kind, store_experiment
from enkf_tasks.ensemble.increment_files import write_difference
from enkf_tasks.ensemble.members import Access, bulk_access
from enkf_tasks.errors import EnkfError
from enkf_tasks.parallel.chunks import reuse_freed_memory, threads_within
from enkf_tasks.plan import Plan
from enkf_tasks.planning.experiment import plan_experiment
from enkf_tasks.report.summary import summarise
from enkf_tasks.stages import Job
from enkf_tasks.stages.cycle import analyse as analyse_cycle
from enkf_tasks.store.atomic import write_arrays, write_csv, write_json
from enkf_tasks.store.folder import RunFolder, batch_name
from enkf_tasks.store.leftovers import clear_leftovers
from enkf_tasks.store.lock import DriverLock
from enkf_tasks.store.reading import read_json


def analyse(file: ConfigFile, cores: int) -> None:
    analyse_files(file, cores)
    folder = RunFolder(file.output)
    summary = read_json(folder.summary)
    print_summary(summary)
    for note in summary["notes"]:
        console.print(f"Note: {note}")
    console.print(f"The analysis of {summary['members']} members is in {folder.single_analysis}")
    if file.config.product.increments:
        console.print(f"Their increments are in {folder.increments}")


def analyse_files(file: ConfigFile, cores: int) -> None:
    """Write the analysed members, the table of observations and the summary to the results folder."""
    # An interrupted analysis is made again from the start, so no file needs to be flushed to the disk.
    folder = RunFolder(file.output, durable=False)
    refuse_other_kind(folder, cycling=False)
    reuse_freed_memory()
    with bulk_access(threads_within(file.config.megabytes, cores), folder.scratch) as access:
        _analyse(file, folder, access)


def _earlier_increments(folder: RunFolder) -> list[Path]:
    has_plan = folder.record.exists() and "plan" in folder.read_record()
    return folder.increment_files(folder.read_plan()) if has_plan else []


def _refuse_to_overwrite(folder: RunFolder, plan: Plan) -> None:
    """Raise an error if the analysis or its increments would take the place of the user's files."""
    inputs = {Path(path).resolve() for each in plan.initial.members for path in each.paths}
    if any(path.is_relative_to(folder.single_analysis.resolve()) for path in inputs):
        raise EnkfError(
            f"ensemble.members lie in {folder.single_analysis}, where the analysis would overwrite them. "
            "Choose another `output`."
        )
    earlier = _earlier_increments(folder)
    taken = [path for path in earlier if path.resolve() in inputs]
    if taken := taken or [p for p in set(folder.increment_files(plan)) - set(earlier) if p.exists()]:
        raise EnkfError(
            f"{min(taken)} would be lost, since the increments are written there. Choose another `output`."
        )


def _write_increments(job: Job, access: Access) -> None:
    folder, plan = job.folder, job.plan
    files = (folder.increment_files(plan), plan.initial.members, folder.analysed_files(plan))
    for path, forecast, analysis in zip(*files, strict=True):
        write_difference(path, job.variables, forecast, analysis, access)


def _remove_earlier_analysis(folder: RunFolder, access: Access) -> None:
    """Remove files that, after a kill or with fewer members, could be taken for part of the new analysis."""
    stale = [folder.summary, folder.observation_table, *_earlier_increments(folder)]
    if folder.record.exists() and "plan" in folder.read_record():
        stale += [Path(path) for member in folder.analysed_files(folder.read_plan()) for path in member.paths]
    folder.discard(folder.cycle(1).path)
    access.forget_earlier()
    clear_leftovers(folder)
    for path in stale:
        path.unlink(missing_ok=True)


def _analyse(file: ConfigFile, folder: RunFolder, access: Access) -> None:
    experiment = plan_experiment(file, cycling=False, access=access)
    files = experiment.plan.initial.members
    _refuse_to_overwrite(folder, experiment.plan)
    lock = DriverLock(folder.path)
    try:
        _remove_earlier_analysis(folder, access)
        store_experiment(folder, file, experiment, kept=-1)
        cycle, all_members = folder.cycle(1), batch_name(range(1, experiment.plan.members + 1))
        with Job(folder, access.threads, access=access) as job:
            operators, times = job.assimilation.operators, experiment.plan.clock.ends()
            predicted = predict_stored(files, experiment.windows[1], operators, times, access)
            write_arrays(cycle.forecast.predicted(all_members), {"predicted": predicted}, folder.durable)
            del predicted
            analyse_cycle(
                job, 1, [name for name, active in experiment.coverage.active.items() if active.all()]
            )
            if job.plan.product.increments:
                _write_increments(job, access)
        write_arrays(cycle.diagnostics, observation_statistics(cycle, job.assimilation, ()), folder.durable)
        # No smoother will need the weights or the static members, which can be large.
        cycle.x5.unlink()
        cycle.static_x5.unlink(missing_ok=True)
        shutil.rmtree(folder.static.path, ignore_errors=True)
        table = observation_columns(folder, experiment.plan.clock, range(1, 2))
        del table["cycle"], table["time"]
        write_csv(folder.observation_table, table, folder.durable)
        write_json(folder.summary, summarise(folder), folder.durable)
    finally:
        lock.release()
