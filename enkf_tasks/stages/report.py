"""The three files that sum up a run."""

from enkf_tasks.report.estimates import write_estimates
from enkf_tasks.report.page import render_page
from enkf_tasks.report.summary import summarise
from enkf_tasks.results import Run
from enkf_tasks.storage.atomic import write_json, write_text
from enkf_tasks.storage.folder import RunFolder
from enkf_tasks.storage.layout import read_variables


def make_report(folder: RunFolder) -> None:
    plan, variables, run = folder.read_plan(), read_variables(folder.layout), Run(folder.path)
    write_estimates(folder, plan, variables)
    summary = summarise(run)
    write_json(folder.summary, summary)
    write_text(folder.report, render_page(folder, plan, variables, run.diagnostics, summary))
