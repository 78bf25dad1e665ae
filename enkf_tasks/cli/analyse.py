"""One analysis of the user's own member files, through the stages of a cycle but with no Snakemake."""

import shutil
from pathlib import Path

from enkf_tasks.analysis.observation_table import observation_columns
from enkf_tasks.analysis.predictions import predict_stored
from enkf_tasks.config.load import ConfigFile
from enkf_tasks.driver.prepare import refuse_other_kind, store_experiment
from enkf_tasks.ensemble.access import bulk_access, forget_earlier
from enkf_tasks.errors import EnkfError
from enkf_tasks.parallel.memory import reuse_freed_memory, threads_within
from enkf_tasks.planning.experiment import survey
from enkf_tasks.report.summary import summarise
from enkf_tasks.stages.cycle import Stages
from enkf_tasks.stages.diagnostics import observation_statistics
from enkf_tasks.stages.update import update_members
from enkf_tasks.store.atomic import write_arrays, write_json
from enkf_tasks.store.csv import write_csv
from enkf_tasks.store.flushing import PARTIAL, unflushed
from enkf_tasks.store.folder import RunFolder, batch_name
from enkf_tasks.store.lock import DriverLock


@unflushed()
def analyse(file: ConfigFile, cores: int) -> None:
    folder = RunFolder(file.output)
    refuse_other_kind(folder, cycling=False)
    threads = threads_within(file.config.megabytes, cores)
    reuse_freed_memory()
    with bulk_access(threads, folder.scratch):
        _analyse(file, folder, threads)


def _analyse(file: ConfigFile, folder: RunFolder, threads: int) -> None:
    experiment = survey(file, cycling=False)
    files = experiment.plan.initial.members
    if any(
        Path(p).resolve().is_relative_to(folder.single_analysis.resolve())
        for each in files
        for p in each.paths
    ):
        raise EnkfError(
            f"ensemble.members lie in {folder.single_analysis}, where the analysis would overwrite them. "
            "Choose another `output`."
        )
    lock = DriverLock(folder.path)
    try:
        earlier = (
            folder.analysed_files(folder.read_plan())
            if folder.record.exists() and "plan" in folder.read_record()
            else []
        )
        folder.discard(folder.cycle(1).path)
        forget_earlier(folder.scratch)
        # After a kill, or with fewer members, an earlier analysis must not pass for part of this one.
        for path in (
            folder.summary,
            folder.observation_table,
            *folder.single_analysis.rglob(f".*{PARTIAL}"),
            *(Path(p) for each in earlier for p in each.paths),
        ):
            path.unlink(missing_ok=True)
        store_experiment(folder, file, experiment, kept=-1)
        cycle, stages = folder.cycle(1), Stages(folder, threads)
        everyone = batch_name(range(1, experiment.plan.members + 1))
        run, times = stages.assimilation, experiment.plan.clock.ends()
        predicted = predict_stored(files, experiment.windows[1], run.operators, times)
        write_arrays(cycle.forecast.predicted(everyone), {"predicted": predicted})
        del predicted
        targets = [Path(each.path) for each in folder.analysed_files(experiment.plan)]
        with stages:
            stages.weights(1)
            stages.inflation(1)
            complete = [name for name, wet in experiment.coverage.wet.items() if wet.all()]
            update_members(run, files, targets, cycle, stages.workers, complete)
        write_arrays(cycle.diagnostics, observation_statistics(cycle, run, free_run=False))
        cycle.x5.unlink()
        cycle.static_x5.unlink(missing_ok=True)
        shutil.rmtree(folder.static.path, ignore_errors=True)
        table = observation_columns(folder, experiment.plan.clock, range(1, 2))
        del table["cycle"], table["time"]
        write_csv(folder.observation_table, table)
        write_json(folder.summary, summarise(folder))
    finally:
        lock.release()
