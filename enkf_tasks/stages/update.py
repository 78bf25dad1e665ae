"""The update stage: A @ X5 with inflation, from the files of the forecast to those of the analysis."""

from collections.abc import Collection, Sequence
from functools import partial
from pathlib import Path

from enkf_tasks.analysis.apply import MemberUpdate
from enkf_tasks.analysis.context import Assimilation
from enkf_tasks.analysis.filter import FilterWeights
from enkf_tasks.plan import MemberFile
from enkf_tasks.stages import Job, timed
from enkf_tasks.store.atomic import write_json
from enkf_tasks.store.folder import CycleFolder


def _work(
    assimilation: Assimilation,
    folder: CycleFolder,
    files: Sequence[MemberFile],
    targets: Sequence[Path],
    complete: Collection[str],
) -> MemberUpdate:
    weights = FilterWeights.of(assimilation, folder, sum(file.count for file in files))
    return MemberUpdate(assimilation, weights, files, targets, folder.durable, assimilation.static, complete)


@timed
def update(job: Job, cycle: int, complete: Collection[str] = ()) -> None:
    """Write the analysed members, and how many values of each variable were clipped to its bounds.

    `complete` names the variables of which every member is known to have every cell.
    """
    folder, plan = job.folder.cycle(cycle), job.plan
    if plan.model:
        files = folder.forecast.files(plan.members)
        targets = [folder.analysis.path / Path(file.path).name for file in files]
    else:
        # `enkf analyse` takes the user's own files for the forecast.
        files = list(plan.initial.members)
        targets = [Path(file.path) for file in job.folder.analysed_files(plan)]
    counts = job.scheduler.run(partial(_work, job.assimilation, folder, files, targets, complete))
    clipped = {variable.name: counts[variable.name] for variable in job.variables}
    write_json(folder.update_counts, {"clipped": clipped}, folder.durable)
