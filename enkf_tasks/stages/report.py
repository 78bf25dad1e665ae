"""The report stage: the files that sum up a run, and a command model's last restart files."""

from enkf_tasks.models import adapter_for
from enkf_tasks.report.calibration import write_posterior
from enkf_tasks.report.estimates import open_estimates, write_estimates
from enkf_tasks.report.evidence import Evidence
from enkf_tasks.report.forecast_file import write_forecasts
from enkf_tasks.report.page import render_page
from enkf_tasks.report.predictions import write_predictions
from enkf_tasks.report.summary import summary_of
from enkf_tasks.stages import Job
from enkf_tasks.store.atomic import write_json, write_text
from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.retention import finish_housekeeping


def make_report(folder: RunFolder) -> None:
    """Write estimates.nc and any forecasts.nc and tables, and then summary.json and report.html."""
    evidence = Evidence.read(folder)
    lacking = {
        "forecasts in forecasts.nc": write_forecasts(folder, evidence.plan, evidence.layout),
        "cycles in estimates.nc": write_estimates(folder, evidence.plan, evidence.layout),
    }
    write_predictions(evidence)
    write_posterior(evidence)
    summary = summary_of(evidence)
    unmade = [
        f"{count:,} {what} lack quantiles or probabilities that `product` asks for, since `keep` had dropped"
        " their members by then."
        for what, count in lacking.items()
        if count
    ]
    summary["notes"] += unmade
    summary |= {"incomplete": unmade} if unmade else {}
    write_json(folder.summary, summary)
    with open_estimates(evidence) as estimates:
        write_text(folder.report, render_page(evidence, summary, estimates))


def report(job: Job) -> None:
    plan = job.plan
    finish_housekeeping(job.folder, plan)
    if plan.model:
        last = job.folder.cycle(plan.clock.cycles)
        adapter_for(plan.model, plan.clock, job.variables).write_analysed_restarts(last, plan.members)
    job.stopwatch.save()
    make_report(job.folder)
