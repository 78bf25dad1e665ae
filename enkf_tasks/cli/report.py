"""`enkf report`: the page, and if asked the figures as files, of a run that may still be going on."""

import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from enkf_tasks.errors import EnkfError
from enkf_tasks.report import calibration, drawing, maps, predictions, series, stations, verification
from enkf_tasks.report.charts import Chart, available
from enkf_tasks.report.estimates import Estimates, open_estimates
from enkf_tasks.report.evidence import Evidence
from enkf_tasks.report.page import render_page
from enkf_tasks.report.summary import summary_of
from enkf_tasks.store.atomic import write_csv, write_text, writing
from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.leftovers import clear_report_folders

_FORMATS = ("pdf", "png")
_MOST_STATIONS = 100


def _every_chart(evidence: Evidence, estimates: Estimates) -> Iterator[Chart]:
    """Yield each figure that the run can have, as `enkf_tasks.figures` draws it by default."""
    detail, last = maps.FULL_DETAIL, evidence.cycles - 1
    for variable in evidence.variables:
        yield from available(series.OF_VARIABLE, evidence, variable)
        of = (evidence, estimates, variable)
        if maps.dimensions(variable) == 0:
            yield from available([maps.time_series], *of)
        elif maps.dimensions(variable) == 1:
            yield from maps.hovmollers(*of, detail.points).values()
            yield from available([maps.profile], *of, last, detail.points)
        else:
            raster = maps.raster_of(estimates, variable, detail.pixels)
            observed = maps.last_observed(evidence, variable)
            yield from maps.field_maps(*of, raster, [last]).values()
            yield from available([maps.observation_map], *of, raster, [observed], detail.observations)
    for source in evidence.plan.sources:
        yield from available((*series.OF_SOURCE, *verification.BY_LEAD), evidence, source)
    yield from islice(stations.station_charts(evidence, evidence.stations), _MOST_STATIONS)
    for output, station in predictions.predicted_stations(evidence)[:_MOST_STATIONS]:
        yield predictions.prediction(evidence, output, station)
    yield from available((*series.OF_FILTER, calibration.misfit_by_pass), evidence)
    yield from calibration.prior_and_posterior(evidence)


def file_stem(chart: Chart, taken: set[str]) -> str:
    """Return a name that any file system accepts, and that is none of those `taken`, whatever their case."""
    subject = re.sub(r"[^\w.+-]", "_", chart.subject)[:60]
    stem = first = f"{chart.name}-{subject}" if subject else chart.name
    copies = 1
    while stem.casefold() in taken:
        copies += 1
        stem = f"{first}-{copies}"
    return stem


def _write_figures(evidence: Evidence, estimates: Estimates, target: Path, file_format: str) -> int:
    """Write every figure with its numbers beside it, and return how many there are."""
    taken: set[str] = set()
    for chart in _every_chart(evidence, estimates):
        stem = file_stem(chart, taken)
        taken.add(stem.casefold())
        table = target / f"{stem}.csv"
        # A table of ours has its figure beside it. Any other may be one of the user's inputs.
        if table.exists() and not any((target / f"{stem}.{each}").exists() for each in _FORMATS):
            raise EnkfError(
                f"{table} exists, and belongs to no earlier figure. Move it, or choose another folder."
            )
        with writing(target / f"{stem}.{file_format}") as partial:
            drawing.save(chart, partial, file_format)
        write_csv(table, {name: np.asarray(values) for name, values in chart.table().items()})
    return len(taken)


def write_report(
    folder: RunFolder, figures: Path | None = None, file_format: str | None = None
) -> tuple[dict[str, Any], int]:
    """Write the page, and the figures if they have a folder. Return the summary and the number of figures.

    summary.json and estimates.nc are not written, since a run that has them counts as finished.
    """
    if file_format is not None and not figures:
        raise EnkfError(
            "--format is that of the files which --figures DIR writes. Add that, or leave it out."
        )
    if file_format not in (None, *_FORMATS):
        raise EnkfError(f"--format: figures cannot be written as '{file_format}'. Choose pdf or png.")
    if not folder.record.exists():
        raise EnkfError(f"Nothing has run in {folder.path} yet. Start it with `enkf run`.")
    if not folder.read_plan().model:
        raise EnkfError(f"{folder.path} holds one analysis, which has no page. See {folder.summary}.")
    if folder.finished() < 1:
        raise EnkfError(f"No cycle in {folder.path} is finished yet. `enkf status` shows how far it is.")
    if figures and figures.exists() and not figures.is_dir():
        raise EnkfError(f"--figures: {figures} is a file. Give a folder, which is made if need be.")
    clear_report_folders(folder)
    evidence = Evidence.read(folder)
    summary, unfinished = summary_of(evidence), not evidence.complete
    # The estimates are gathered beside the results, where there is room, but not in the scratch folder, which
    # a live run empties.
    with open_estimates(evidence, scratch=folder.path) as estimates:
        page = render_page(evidence, summary, estimates, unfinished)
        # If the run has ended meanwhile, its own page is the better one.
        if not (unfinished and folder.summary.exists()):
            write_text(folder.report, page)
        count = (
            _write_figures(evidence, estimates, figures.absolute(), file_format or "pdf") if figures else 0
        )
    return summary, count
