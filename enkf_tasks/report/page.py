"""report.html: one file, which needs no network."""

from collections.abc import Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any, TypeVar

import netCDF4
import numpy as np

from enkf_tasks.grids.variable import Variable
from enkf_tasks.plan import Plan, Source
from enkf_tasks.report import figures, maps
from enkf_tasks.report.colours import BLUE, GREEN, GREY, RED
from enkf_tasks.report.events import accepted_line, lost_name
from enkf_tasks.report.evidence import Evidence
from enkf_tasks.report.findings import HEADLINES
from enkf_tasks.report.html import render
from enkf_tasks.report.rasters import shown_axes
from enkf_tasks.report.samples import Samples
from enkf_tasks.report.tables import figure, parameter_table, score_table, source_table
from enkf_tasks.report.timeline import Timeline
from enkf_tasks.store.timings import read_timings

Named = TypeVar("Named", Variable, Source)
_MOST_LOST = 50
# These keep the page under 10 MB: a source's charts take at most 0.1 MB, and a variable's half that.
_MOST_DRAWN, _MAP_BYTES = 20, 5_500_000
_STAGES = ("initial", "truth", "forecast", "weights", "inflation", "update", "diagnostics", "reanalysis")
_FATES = {"assimilated": BLUE, "verified": GREEN, "outlier": RED}


def _drawn(items: Sequence[Named], summary: dict[str, Any]) -> list[Named]:
    """If they are too many, those that findings name come first."""
    said = " ".join(finding["message"] for finding in summary["findings"])
    chosen = sorted(items, key=lambda item: f"'{item.name}'" not in said)[:_MOST_DRAWN]
    return [item for item in items if item in chosen]


def _states(
    evidence: Evidence,
    estimates: netCDF4.Dataset,
    timeline: Timeline,
    samples: Samples,
    summary: dict[str, Any],
) -> list[dict[str, Any]]:
    variables = _drawn([v for v in evidence.variables if v.name not in summary["parameters"]], summary)
    allowed, states = _MAP_BYTES // max(sum(v.grid.size > 1 for v in variables), 1), []
    for variable in variables:
        fields = maps.Fields(estimates, variable)
        twin, single = bool(evidence.plan.twin), variable.grid.size == 1
        series = evidence.of_variable(variable.name)
        # The error of a single number is too noisy to read from cycle to cycle.
        pooled = timeline.for_counts(np.ones(timeline.cycles)) if single and twin else timeline
        over_time = figures.error_and_spread(pooled, series, variable.units, 2 if twin or single else 1)
        if single:
            shown, over_time = (
                maps.Figure([]),
                [
                    *maps.over_time(fields, timeline, 1 if twin else 2).charts,
                    *over_time,
                ],
            )
        elif variable.grid.mesh or len(shown_axes(variable.grid)) > 1:
            own = (evidence.of_source(s.name) for s in evidence.plan.sources if s.variable == variable.name)
            observed = sum((each["count"] + each["outliers"] for each in own), np.zeros(timeline.cycles))
            shown = maps.stepping(fields, timeline, samples, observed, allowed)
        else:
            shown = maps.along_a_line(fields, timeline, allowed)
        states.append({"variable": variable, "over_time": over_time, "figure": shown})
    return states


def _fates(summary: dict[str, Any]) -> list[dict[str, Any]]:
    """For each source, each status with its count, its share in per cent and its colour."""
    return [
        {
            "name": name,
            "total": (total := sum(source["status"].values())),
            "parts": [
                (status.replace("_", " "), count, 100 * count / total, _FATES.get(status, GREY))
                for status, count in source["status"].items()
            ],
        }
        for name, source in summary["sources"].items()
    ]


def _duration(seconds: float) -> str:
    if seconds >= 600:
        return str(timedelta(seconds=round(seconds)))
    return f"{figure(seconds)} s" if seconds >= 1 else f"{figure(1000 * seconds)} ms"


def _times(evidence: Evidence) -> list[tuple[str, str, str, float]]:
    """Each stage's time in all and for a cycle, and its share in per cent."""
    timings = read_timings(evidence.folder)
    seconds = {stage: each[0] for stage, each in timings.items()}
    # Cycles that were redone count twice, and those of an older release not at all.
    cycles = timings.get("update", (0, 0))[1] or evidence.cycles
    total = sum(seconds.values()) or 1
    return [
        (stage, _duration(own), _duration(own / cycles) * (stage != "initial"), 100 * own / total)
        for stage in _STAGES
        if (own := seconds.get(stage)) is not None
    ]


def _method(plan: Plan) -> list[str]:
    analysis, inflation = plan.analysis, plan.analysis.inflation
    words = [f"scheme `{analysis.users.function if analysis.users else analysis.scheme}`"]
    if analysis.scheme != "none":
        by_value = {
            "fixed": f"inflation {inflation.value:g}",
            "relaxation": f"relaxation {inflation.value:g}",
        }
        words += ["local" if analysis.localisation else "global"]
        words += [by_value.get(inflation.method, f"inflation `{inflation.method}`")]
    if plan.smoother:
        words.append(
            "ensemble smoother" if analysis.deferred else f"smoother with lag {plan.smoother.lag or 'all'}"
        )
    return words + ["twin experiment"] * bool(plan.twin)


def run_name(path: Path) -> str:
    """Most folders are called results, and then the one around it says more."""
    path = path.absolute()
    return path.parent.name or path.name if path.name == "results" else path.name


def render_page(
    evidence: Evidence, summary: dict[str, Any], estimates: Path, unfinished: bool = False
) -> str:
    plan, samples = evidence.plan, Samples(evidence.folder)
    timeline = Timeline.of(plan.clock, evidence.cycles)
    scalars = [variable for variable in evidence.variables if variable.name in summary["parameters"]]
    with netCDF4.Dataset(estimates) as dataset:
        states = _states(evidence, dataset, timeline, samples, summary)
        parameters = [
            chart
            for v in scalars[: 3 * _MOST_DRAWN]
            for start in [summary["parameters"][v.name]["initial"]]
            for chart in maps.over_time(maps.Fields(dataset, v), timeline, 3, start).charts
        ]
    sources = [
        (each, *figures.of_source(evidence, timeline, samples, each))
        for each in _drawn(plan.sources, summary)
    ]
    return render(
        "report",
        name=run_name(evidence.folder.path),
        plan=plan,
        method=_method(plan),
        start=plan.clock.label(plan.clock.end(0)),
        end=plan.clock.label(plan.clock.end(evidence.cycles)),
        summary=summary,
        headlines=HEADLINES,
        unfinished=unfinished,
        accepted=[accepted_line(each) for each in summary["accepted_changes"]],
        lost=[(lost_name(each), each["why"]) for each in summary["failed_members"][-_MOST_LOST:]],
        scores=score_table(summary),
        more_scores=source_table(summary),
        parameter_table=parameter_table(summary),
        parameters=parameters,
        states=states,
        states_left_out=len(evidence.variables) - len(scalars) - len(states),
        pooling=timeline.words,
        fates=_fates(summary),
        sources=[each for each in sources if each[1]],
        sources_left_out=len(plan.sources) - len(sources),
        filter=figures.of_filter(evidence, timeline),
        times=_times(evidence),
    )
