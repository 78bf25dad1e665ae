"""The verification stage: the scores of the extended forecasts, as far as their observations have arrived."""

from enkf_tasks.analysis.verification import Verifier
from enkf_tasks.stages import Job, timed
from enkf_tasks.store.atomic import flush_all, write_arrays
from enkf_tasks.store.forecasts import ForecastFolder, drop_members, issued_forecasts, unverified_forecasts
from enkf_tasks.store.retention import drop_forecast_starts


@timed
def verification(job: Job) -> None:
    """Score each forecast that is not verified yet, and drop what `keep` lets go. No cycle is running."""
    folder, plan, finished = job.folder, job.plan, job.folder.finished()
    verifier = Verifier(folder, plan, job.variables, job.assimilation.operators)
    cycles, written, complete = unverified_forecasts(folder), [], []
    for forecast in (ForecastFolder.of(folder, cycle) for cycle in cycles):
        job.between()
        # Where `keep` has left neither members nor predictions, the earlier scores stand.
        if forecast.has_members or any(forecast.path.glob("predicted_*")):
            write_arrays(forecast.scores, verifier.score(forecast, finished), durable=False)
            written += [str(forecast.scores), str(forecast.path)]
        if forecast.cycle + forecast.read_issue().leads <= finished:
            complete.append(forecast)
    flush_all(written)
    for forecast in complete:
        forecast.verified.touch()
    if not plan.keep.drops:
        return
    drop_forecast_starts(folder, plan, cycles, finished)
    # The latest forecast always keeps its members.
    earlier = (ForecastFolder.of(folder, k) for k in issued_forecasts(folder)[:-1] if not plan.keep.holds(k))
    going = [each for each in earlier if each.verified.exists() and any(each.path.glob("predicted_*"))]
    drop_members(going)
    for forecast in going:
        forecast.delete("predicted_")
