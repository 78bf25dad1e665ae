"""report.html: a single file, which needs no network."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import jinja2
import numpy as np
from markupsafe import Markup, escape

import enkf_tasks
from enkf_tasks.bundled import bundled
from enkf_tasks.grids.variable import Variable
from enkf_tasks.plan import Source
from enkf_tasks.report import calibration, maps, predictions, series, verification, wording
from enkf_tasks.report.charts import MapChart, available
from enkf_tasks.report.drawing import Embedded, PageArtist, natural_across, page_artist
from enkf_tasks.report.estimates import Estimates
from enkf_tasks.report.evidence import Evidence
from enkf_tasks.report.findings import HEADLINES
from enkf_tasks.report.impact import impact_section
from enkf_tasks.report.pooling import evenly_spaced
from enkf_tasks.report.stations import station_section
from enkf_tasks.store.timings import read_timings

Named = TypeVar("Named", Variable, Source)
_MOST_VARIABLES = _MOST_SOURCES = 20
_MOST_PARAMETERS, _MOST_LOST, _MOST_PREDICTED = 60, 50, 24
# All figures together stay within the first, which keeps the page under 10 MB, and their images within the
# second. The axes of one variable's maps take at most the third.
_FIGURE_BYTES, _IMAGE_BYTES, _AXES_BYTES = 9_000_000, 5_500_000, 80_000
_MOST_PIXELS, _MOST_OBSERVATIONS, _MOST_POINTS = 40_000, 1000, 300
_MOST_FRAMES, _FEWEST_FRAMES = 48, 6
# About the most bytes that an image takes beyond its pixels, and that an observation's marker takes.
_HEADER_BYTES, _MARKER_BYTES = 600, 70
# The same for the tag of a cell in the table of stations.
_CELL_BYTES = 5
_TIMED = (
    "initial",
    "truth",
    "forecast",
    "weights",
    "inflation",
    "update",
    "diagnostics",
    "calibration_update",
    "calibration_run",
    "reanalysis",
    "extended_forecast",
    "issue",
    "verification",
)
_MOST_LEADS = 15
_STATUS_COLOURS = {"assimilated": wording.BLUE, "verified": wording.GREEN, "outlier": wording.RED}


def _with_code(text: str) -> Markup:
    """Escape the text, and mark what stands in backticks as code."""
    parts = [escape(part) for part in text.split("`")]
    return Markup("").join(
        Markup("<code>%s</code>") % each if i % 2 else each for i, each in enumerate(parts)
    )


@cache
def _environment() -> jinja2.Environment:
    loader = jinja2.FileSystemLoader(bundled("resources") / "report")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"with_code": _with_code, "grouped": "{:,}".format}
    return environment


def fill_template(template: str, **values: Any) -> str:
    """Return the page that a template in resources/report makes of the values."""
    return _environment().get_template(f"{template}.html.j2").render(version=enkf_tasks.__version__, **values)


@dataclass
class _VariableFigures:
    """The figures of one variable. The page steps through `fields` if they have `times`, which label them."""

    variable: Variable
    over_time: list[Embedded]
    fields: list[Embedded] = field(default_factory=list)
    times: Sequence[str] = ()
    words: str = ""


def _those_drawn(items: Sequence[Named], most: int, summary: dict[str, Any]) -> list[Named]:
    """Return at most so many variables or sources, preferring those that a finding names."""
    said = " ".join(finding["message"] for finding in summary["findings"])
    chosen = sorted(items, key=lambda item: f"'{item.name}'" not in said)[:most]
    return [item for item in items if item in chosen]


def _one_window(evidence: Evidence) -> bool:
    """Tell whether the run is a calibration of one cycle, whose charts over time would be single dots."""
    return evidence.plan.ensemble_smoother and evidence.plan.clock.cycles == 1


def _over_time(
    artist: PageArtist, evidence: Evidence, estimates: Estimates, variable: Variable
) -> _VariableFigures:
    charts = [] if _one_window(evidence) else available(series.OF_VARIABLE, evidence, variable)
    if maps.dimensions(variable) == 0:
        charts = available([maps.time_series], evidence, estimates, variable) + charts
    # Two charts share a row, and an odd one out has the first row to itself.
    drawn = [artist.embed(chart, 1 if i == 0 and len(charts) % 2 else 2) for i, chart in enumerate(charts)]
    return _VariableFigures(variable, drawn)


def _add_hovmollers(
    state: _VariableFigures, artist: PageArtist, evidence: Evidence, estimates: Estimates, allowed: int
) -> None:
    """Add the figures of a variable with one axis, whose images may take `allowed` bytes."""
    points = int(np.clip(allowed // (6 * min(evidence.cycles, maps.RECENT_CYCLES)), 40, _MOST_POINTS))
    last = available([maps.profile], evidence, estimates, state.variable, evidence.cycles - 1, points)
    if _one_window(evidence):
        state.fields = [artist.embed(chart, 1) for chart in last]
        return
    charts = maps.hovmollers(evidence, estimates, state.variable, points)
    # The truth looks much like the mean, and without it a twin's diagrams fill two rows.
    charts.pop("truth", None)
    if len(charts) == 3:
        state.fields = [artist.embed(replace(chart, aspect=0.6), 3) for chart in charts.values()]
    else:
        state.fields = [artist.embed(chart, 2) for chart in charts.values()]
    state.fields += [artist.embed(chart, 1) for chart in last]
    state.words = charts["mean"].extent


def _add_maps(
    state: _VariableFigures, artist: PageArtist, evidence: Evidence, estimates: Estimates, allowed: int
) -> None:
    """Add maps that step through as many times as fit into `allowed` bytes."""
    variable, observed = state.variable, maps.observation_counts(evidence, state.variable)
    images = (5 if estimates.has(variable, "truth") else 3) + (evidence.estimate == "reanalysis")
    markers = int(min(observed.max(), _MOST_OBSERVATIONS, allowed // (3 * _FEWEST_FRAMES * _MARKER_BYTES)))
    pixels = int(np.clip(allowed // (2 * _FEWEST_FRAMES * images), 1000, _MOST_PIXELS))
    raster = maps.raster_of(estimates, variable, pixels)
    frame_bytes = images * (raster.cells.size + _HEADER_BYTES)
    if markers:
        frame_bytes += markers * _MARKER_BYTES + 4 * _HEADER_BYTES
    # A cycle with no observations has no increment to show.
    rows = np.flatnonzero(observed) if observed.any() else np.arange(evidence.cycles)
    rows = np.union1d(rows, [evidence.cycles - 1])
    if variable.is_parameter and evidence.plan.ensemble_smoother:
        # A calibrated parameter is the same in every cycle.
        rows = rows[-1:]
    frames = int(np.clip(allowed // frame_bytes, 1, _MOST_FRAMES))
    while True:
        shown = rows[evenly_spaced(len(rows), frames)].tolist()
        charts: list[MapChart] = list(maps.field_maps(evidence, estimates, variable, raster, shown).values())
        charts += available([maps.observation_map], evidence, estimates, variable, raster, shown, markers)
        across = 2 if len(charts) == 4 and 0.25 <= raster.aspect < 0.9 else natural_across(charts[0])
        state.fields = [artist.embed(chart, across) for chart in charts]
        # How well the markers compress is known only once they are drawn.
        taken = sum(len(image) for each in state.fields for image in each.frames)
        if taken <= allowed or len(shown) == 1:
            break
        frames = max(len(shown) * allowed // taken, 1)
    constant = variable.is_parameter and evidence.plan.ensemble_smoother
    state.times = ["At all times" if constant else maps.moment(evidence, row) for row in shown]
    some = (
        f"{len(shown)} of the {evidence.cycles:,} cycles are shown."
        if len(shown) < evidence.cycles and not constant
        else ""
    )
    state.words = wording.sentences(raster.level, some)


def _figures(evidence: Evidence, estimates: Estimates, summary: dict[str, Any]) -> dict[str, Any]:
    """Draw the page's figures, and return them by the names that its template uses."""
    scalars = [variable for variable in evidence.variables if variable.name in evidence.parameters]
    others = [variable for variable in evidence.variables if variable.name not in evidence.parameters]
    with page_artist() as artist:
        of_scalars = calibration.prior_and_posterior(evidence, scalars[:_MOST_PARAMETERS]) or [
            chart
            for variable in scalars[:_MOST_PARAMETERS]
            for chart in available([maps.time_series], evidence, estimates, variable)
        ]
        parameters = [artist.embed(chart, 3) for chart in of_scalars]
        passes = [artist.embed(chart, 1) for chart in available([calibration.misfit_by_pass], evidence)]
        predicted = predictions.predicted_stations(evidence)
        outputs = [
            artist.embed(predictions.prediction(evidence, *each), min(len(predicted), 3))
            for each in predicted[:_MOST_PREDICTED]
        ]
        sources = []
        for source in _those_drawn(evidence.plan.sources, _MOST_SOURCES, summary):
            # A source with names has its record among the stations.
            makers = (
                series.OF_SOURCE[1:]
                if (evidence.stations["source"] == source.name).any()
                else series.OF_SOURCE
            )
            charts = [] if _one_window(evidence) else available(makers, evidence, source)
            drawn = [artist.embed(chart, 1 if chart.name == "observed_series" else 3) for chart in charts]
            sources.append((source, drawn))
        forecasts = []
        for source in _those_drawn(evidence.plan.sources, _MOST_SOURCES, summary) if evidence.issues else ():
            if drawn := [
                artist.embed(chart, 3) for chart in available(verification.BY_LEAD, evidence, source)
            ]:
                table = wording.skill_table(summary["extended_forecast"], source.name, _MOST_LEADS)
                forecasts.append(
                    (source.name, wording.skill_line(summary["extended_forecast"], source.name), table, drawn)
                )
        stations = station_section(evidence)
        if stations and len(outputs) == len(predicted) and all(each.output for each in evidence.plan.sources):
            # Each station has been drawn among the predictions.
            stations = replace(stations, charts=(), viewer=None)
        of_stations = [artist.embed(chart, 1) for chart in stations.charts] if stations else []
        impact = (
            impact_section(artist, evidence, estimates, summary["impact"]) if "impact" in summary else None
        )
        of_filter = [] if _one_window(evidence) else available(series.OF_FILTER, evidence)
        whole_filter = [artist.embed(chart, 3) for chart in of_filter]
        variables = _those_drawn(others, _MOST_VARIABLES, summary)
        states = [_over_time(artist, evidence, estimates, variable) for variable in variables]

        # The images come last, and share the bytes that are left.
        groups = [parameters, whole_filter, *(drawn for _, drawn in sources), *(s.over_time for s in states)]
        groups += [passes, outputs, of_stations, *(each[-1] for each in forecasts)]
        fields = [state for state in states if maps.dimensions(state.variable)]
        left = _FIGURE_BYTES - sum(len(each.svg) for group in groups for each in group)
        left -= sum(len(each.svg) + sum(map(len, each.frames)) for each in impact.charts) if impact else 0
        if stations:
            left -= len(json.dumps(stations.viewer)) + sum(
                _CELL_BYTES * len(row) + len("".join(row)) for row in stations.table[1]
            )
        images = min(left - len(fields) * _AXES_BYTES, _IMAGE_BYTES)
        for state in fields:
            add = _add_maps if maps.dimensions(state.variable) == 2 else _add_hovmollers
            add(state, artist, evidence, estimates, max(images // len(fields), 0))
    return {
        "parameters": parameters,
        "parameters_left_out": max(len(scalars) - _MOST_PARAMETERS, 0),
        "passes": passes,
        "outputs": outputs,
        "outputs_left_out": len(predicted) - len(outputs),
        "states": states,
        "states_left_out": len(others) - len(states),
        "sources": [(source, drawn) for source, drawn in sources if drawn],
        "sources_left_out": len(evidence.plan.sources) - len(sources),
        "filter": whole_filter,
        "forecasts": forecasts,
        "stations": stations,
        "impact": impact,
        "station_charts": of_stations,
    }


def _statuses(summary: dict[str, Any]) -> list[dict[str, Any]]:
    """Return for each source its total, and each status with its count, share in per cent and colour."""
    found = []
    for name, source in summary["sources"].items():
        total = sum(source["status"].values())
        parts = [
            (status.replace("_", " "), count, 100 * count / total, _STATUS_COLOURS.get(status, wording.GREY))
            for status, count in source["status"].items()
        ]
        found.append({"name": name, "total": total, "parts": parts})
    return found


def _duration(seconds: float) -> str:
    if seconds >= 600:
        return str(timedelta(seconds=round(seconds)))
    return (
        f"{wording.three_digits(seconds)} s" if seconds >= 1 else f"{wording.three_digits(1000 * seconds)} ms"
    )


def _times(evidence: Evidence) -> list[tuple[str, str, str, float]]:
    """Return each stage's name, its time in all and for one cycle, and its share in per cent."""
    timings = read_timings(evidence.folder)
    seconds = {stage: each[0] for stage, each in timings.items()}
    # Cycles that were redone count twice, and those of an older release not at all.
    cycles = timings.get("update", (0, 0))[1] or evidence.cycles
    total = sum(seconds.values()) or 1
    return [
        (stage, _duration(own), "" if stage == "initial" else _duration(own / cycles), 100 * own / total)
        for stage in _TIMED
        if (own := seconds.get(stage)) is not None
    ]


def _run_name(path: Path) -> str:
    """Return the folder's name. Most are called results, and then the one around it says more."""
    path = path.absolute()
    return path.parent.name or path.name if path.name == "results" else path.name


def render_page(
    evidence: Evidence, summary: dict[str, Any], estimates: Estimates, unfinished: bool = False
) -> str:
    plan = evidence.plan
    return fill_template(
        "report",
        name=_run_name(evidence.folder.path),
        plan=plan,
        method=wording.method_name(plan),
        assimilated=[source.name for source in plan.sources if evidence.assimilates(source)],
        start=plan.clock.label(plan.clock.end(0)),
        end=plan.clock.label(plan.clock.end(evidence.cycles)),
        summary=summary,
        headlines=HEADLINES,
        unfinished=unfinished,
        accepted=[wording.accepted_line(each) for each in summary["accepted_changes"]],
        lost=[(wording.lost_name(each), each["why"]) for each in summary["failed_members"][-_MOST_LOST:]],
        issued=wording.issued_line(summary["extended_forecast"]) if "extended_forecast" in summary else "",
        scores=wording.score_table(summary),
        more_scores=wording.source_table(summary),
        parameter_table=wording.parameter_table(summary),
        floor=wording.floor_line(summary),
        misfits=wording.misfit_table(summary),
        linearised=wording.LINEARISED if summary.get("calibration", {}).get("linearised") else "",
        statuses=_statuses(summary),
        times=_times(evidence),
        **_figures(evidence, estimates, summary),
    )
