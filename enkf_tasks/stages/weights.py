"""The weights stage: the outlier check, and X5 at every place that an observation reaches."""

from functools import partial

from enkf_tasks.analysis.weights_task import WeightsTask
from enkf_tasks.stages import Job, timed
from enkf_tasks.stages.forecast import check_members


@timed
def weights(job: Job, cycle: int) -> None:
    """Check that enough members have survived the forecast, and then compute and store the weights."""
    previous, folder = job.folder.cycle(cycle - 1), job.folder.cycle(cycle)
    for run in job.plan.member_runs(cycle):
        check_members(job, run, cycle)
    # The outlier check remembers the last cycle. The start has weights only if it comes from another run.
    remembered = previous if cycle > 1 or previous.statuses_and_places.exists() else None
    job.scheduler.run(partial(WeightsTask, job.assimilation, remembered, folder, cycle))
