"""One analysis of the user's own member files, through the stages of a cycle but with no Snakemake."""

from pathlib import Path

import numpy as np

from enkf_tasks.config.load import ConfigFile
from enkf_tasks.errors import EnkfError
from enkf_tasks.observations.operator import Operators
from enkf_tasks.prepare import refuse_other_kind, store_experiment
from enkf_tasks.report.summary import summarise
from enkf_tasks.results import Run
from enkf_tasks.stages.cycle import Stages
from enkf_tasks.stages.diagnostics import observation_statistics
from enkf_tasks.stages.update import update_members
from enkf_tasks.storage.atomic import write_arrays, write_json, writing
from enkf_tasks.storage.blocks import member_groups
from enkf_tasks.storage.folder import RunFolder, batch_name
from enkf_tasks.storage.lock import DriverLock
from enkf_tasks.storage.members import Ensemble
from enkf_tasks.survey import Experiment, survey


def _predict(experiment: Experiment, operators: Operators) -> np.ndarray:
    """(N, m), reading a few members at a time. The one state stands for the whole of the nominal cycle."""
    plan, window = experiment.plan, experiment.windows[1]
    needed, predicted = operators.needs(window), []
    with Ensemble(plan.initial.members) as ensemble:
        for group in member_groups(range(1, plan.members + 1), 1 + sum(each.grid.size for each in needed)):
            predictor = operators.predictor(window, plan.clock.ends(), len(group))
            predictor.see(1, {each.name: ensemble.read(each, members=group) for each in needed})
            predicted.append(predictor.predicted)
    return np.concatenate(predicted)


def analyse(file: ConfigFile, cores: int) -> None:
    folder = RunFolder(file.output)
    refuse_other_kind(folder, cycling=False)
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
        # After a kill, or with fewer members, an earlier analysis must not pass for part of this one.
        for path in (
            folder.summary,
            folder.observation_table,
            *(Path(p) for each in earlier for p in each.paths),
        ):
            path.unlink(missing_ok=True)
        store_experiment(folder, file, experiment, kept=-1)
        cycle, stages = folder.cycle(1), Stages(folder, cores)
        everyone = batch_name(range(1, experiment.plan.members + 1))
        write_arrays(
            cycle.forecast.predicted(everyone), {"predicted": _predict(experiment, stages.operators)}
        )
        stages.weights(1)
        stages.inflation(1)
        targets = [Path(each.path) for each in folder.analysed_files(experiment.plan)]
        update_members(files, targets, cycle, experiment.variables, cores)
        write_arrays(cycle.diagnostics, observation_statistics(cycle, experiment.variables, free_run=False))
        cycle.x5.unlink()
        run = Run(folder.path)
        with writing(folder.observation_table) as partial:
            run.observations.drop(columns=["cycle", "time"]).to_csv(partial, index=False)
        write_json(folder.summary, summarise(run))
    finally:
        lock.release()
