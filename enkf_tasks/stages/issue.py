"""Issuing an extended forecast whose members have all run: their check, their statistics and the record."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path

import numpy as np

from enkf_tasks.analysis.distribution import of_forecasts, write_statistics
from enkf_tasks.analysis.output_statistics import store_predictions
from enkf_tasks.errors import EnkfError
from enkf_tasks.models.failures import check_failures, find_blown_up, record_failure
from enkf_tasks.stages import Job
from enkf_tasks.store.atomic import write_text
from enkf_tasks.store.folder import batch_name
from enkf_tasks.store.forecasts import (
    ForecastFolder,
    Issue,
    along_leads,
    analysis_checksum,
    drop_members,
    is_due,
)
from enkf_tasks.store.markers import mark_issued
from enkf_tasks.store.progress import FINISHED
from enkf_tasks.store.reading import read_groups
from enkf_tasks.store.retention import drop_forecast_starts


def due_forecasts(job: Job, cycles: range, until: int | None = None) -> Iterator[ForecastFolder]:
    """Yield the forecasts that are due from these cycles, for as long as the cycle `until` is unfinished."""
    for cycle in cycles:
        if until is not None and job.folder.has(until, FINISHED):
            return
        if is_due(job.folder, job.plan, cycle):
            job.between()
            yield ForecastFolder.of(job.folder, cycle)


def _drop(job: Job, markers: Sequence[str]) -> None:
    """Drop what `keep` does not ask for, once some forecasts are issued."""
    plan, schedule = job.plan, job.plan.extended_forecast
    if not (plan.keep.drops and schedule):
        return
    cycles = [int(Path(marker).parent.name) for marker in markers]
    # The last marker of a cycle does not count, since Snakemake removes it if its job fails.
    drop_forecast_starts(job.folder, plan, cycles, job.folder.finished(max(cycles)) - 1)
    # The last few may yet have to predict observations, or be the latest forecast. They wait to be verified.
    done = plan.clock.cycles - schedule.leads - (schedule.every or plan.clock.cycles)
    drop_members([ForecastFolder.of(job.folder, k) for k in cycles if k <= done and not plan.keep.holds(k)])


def issuing(job: Job) -> AbstractContextManager[object]:
    """Return the block within which `issue_one` is called, and whose forecasts are flushed together."""
    return job.flushing_in_groups(partial(_drop, job))


def _survived(job: Job, forecast: ForecastFolder) -> tuple[np.ndarray, int]:
    """Return each member's last sound lead, and the number of leads. Record those that blew up as lost."""
    paths = (forecast.predicted(batch_name(batch)) for batch in job.plan.member_batches())
    stored = [read_groups(path, ("peaks", "survived")) for path in paths]
    peaks, survived = (np.concatenate([each[name] for each in stored]) for name in ("peaks", "survived"))
    for lead in range(1, peaks.shape[1] + 1):
        judged = np.where((survived >= lead)[:, None, None], peaks[:, lead - 1], np.nan)
        when = f"lead {lead} of the extended forecast from cycle {forecast.cycle}"
        for member, message in find_blown_up(judged, 1, when, job.variables).items():
            record_failure(forecast, member, forecast.cycle, message)
            survived[member - 1] = lead - 1
    return survived, peaks.shape[1]


def issue_one(job: Job, forecast: ForecastFolder) -> None:
    """Issue a forecast whose members have all run, or give it up if too many of them have failed."""
    plan = job.plan
    with job.timing("issue"):
        survived, leads = _survived(job, forecast)
        try:
            check_failures(forecast, forecast.cycle, plan)
            if survived.max() < leads:
                raise EnkfError(f"Every member failed.\n{forecast.why_lost(1)}")
        except EnkfError as failure:
            write_text(forecast.given_up, str(failure))
            return
        why = np.array([forecast.why_lost(member) for member in forecast.failed()], str)
        measured = np.array([each.name for each in plan.forcing if not each.forecast], str)
        record = Issue(leads, survived, why, measured, analysis_checksum(job.folder, forecast.cycle))
        wanted = of_forecasts(plan.product, along_leads(tuple(job.variables), leads))
        write_statistics(forecast, wanted, record.alive())
        store_predictions(forecast, plan)
        mark_issued(forecast.issued, record.arrays, job.markers)


def issue(job: Job, cycles: range) -> None:
    """Issue those of the forecasts from these cycles for which every batch of members has run."""
    with issuing(job):
        for forecast in due_forecasts(job, cycles):
            if all(forecast.predicted(batch_name(batch)).exists() for batch in job.plan.member_batches()):
                issue_one(job, forecast)
