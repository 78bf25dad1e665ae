"""One cycle of the filter, stage by stage.

With a job for each stage, Snakemake finds this order from the files that the rules in workflow/rules read and
write. A job of many cycles (`driver/batch.py`) and `enkf analyse` call the functions below.

Beside the cycle, `extended_forecast.py` runs the members on from an analysis, `issue.py` makes that a record,
and `verification.py` scores it.
"""

from collections.abc import Collection

from enkf_tasks.stages import Job
from enkf_tasks.stages.diagnostics import diagnostics
from enkf_tasks.stages.forecast import forecast
from enkf_tasks.stages.inflation import inflation
from enkf_tasks.stages.initial import initial
from enkf_tasks.stages.truth import truth
from enkf_tasks.stages.update import update
from enkf_tasks.stages.weights import weights


def start(job: Job) -> None:
    """Make cycle 0, whose analysis is the initial ensemble."""
    for members in job.plan.member_batches():
        initial(job, members)
    observe(job, 0)
    conclude(job, 0)


def observe(job: Job, cycle: int) -> None:
    """In a twin experiment, run the truth and draw observations of it. This needs no member."""
    if job.plan.twin:
        truth(job, cycle)


def advance(job: Job, cycle: int) -> None:
    """Carry the members from the last analysis to this cycle's."""
    for members in job.plan.member_batches():
        forecast(job, cycle, members)  # The model and its red noise give A, and the predictions HA.
    analyse(job, cycle)


def analyse(job: Job, cycle: int, complete: Collection[str] = ()) -> None:
    weights(job, cycle)  # HA and the observations give X5 at every place.
    inflation(job, cycle)  # X5 and the innovations give a factor at every place.
    update(job, cycle, complete)  # The analysis is A @ X5, inflated.


def conclude(job: Job, cycle: int) -> None:
    """Score the cycle, and mark it as finished. The next forecast need not wait for this."""
    diagnostics(job, cycle)


CYCLE = (observe, advance, conclude)
