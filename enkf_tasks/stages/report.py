"""The three files that sum up a run."""

from enkf_tasks.report.estimates import write_estimates
from enkf_tasks.report.evidence import Evidence
from enkf_tasks.report.page import render_page
from enkf_tasks.report.summary import summary_of
from enkf_tasks.storage.atomic import write_json, write_text
from enkf_tasks.storage.folder import RunFolder


def make_report(folder: RunFolder) -> None:
    evidence = Evidence.read(folder)
    write_estimates(folder, evidence.plan, evidence.layout)
    summary = summary_of(evidence)
    write_json(folder.summary, summary)
    write_text(folder.report, render_page(evidence, summary, folder.estimates))
