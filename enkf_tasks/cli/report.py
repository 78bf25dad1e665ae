"""The report on demand, of a run that may be going on."""

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

from enkf_tasks.driver.segments import pending_reanalyses
from enkf_tasks.errors import EnkfError
from enkf_tasks.report.estimates import write_estimates
from enkf_tasks.report.evidence import Evidence
from enkf_tasks.report.page import render_page
from enkf_tasks.report.summary import summary_of
from enkf_tasks.store.atomic import write_text
from enkf_tasks.store.folder import RunFolder


def write_report(folder: RunFolder) -> dict[str, Any]:
    """Returns the summary. Writes the page alone: with the other two files, a run counts as finished."""
    if not folder.record.exists():
        raise EnkfError(f"Nothing has run in {folder.path} yet. Start it with `enkf run`.")
    plan = folder.read_plan()
    if not plan.model:
        raise EnkfError(f"{folder.path} holds one analysis, which has no page. See {folder.summary}.")
    if folder.finished() < 1:
        raise EnkfError(f"No cycle in {folder.path} is finished yet. `enkf status` shows how far it is.")
    whole = folder.summary.exists() and folder.estimates.exists()
    smoothed = not pending_reanalyses(folder, plan)
    evidence = Evidence.read(folder)
    summary, draft = summary_of(evidence), RunFolder(folder.path)
    unfinished = summary["cycles"] < plan.clock.cycles or not smoothed
    # Beside the results, where there is room, and outside the scratch folder, which a live run empties.
    with tempfile.TemporaryDirectory(prefix=".report", dir=folder.path) as scratch:
        if unfinished or not whole:
            draft.estimates = Path(scratch, folder.estimates.name)
            so_far = replace(plan, clock=replace(plan.clock, cycles=summary["cycles"]))
            write_estimates(draft, replace(so_far, smoother=None) if unfinished else so_far, evidence.layout)
        page = Path(scratch, folder.report.name)
        write_text(page, render_page(evidence, summary, draft.estimates, unfinished))
        # If the run has ended meanwhile, its own page is the better one.
        if not (unfinished and folder.summary.exists()):
            page.replace(folder.report)
    return summary
