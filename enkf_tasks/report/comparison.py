"""Several runs side by side: what they differ in, how they score, and their charts."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from enkf_tasks.report.charts import Curve, CurveChart, NoSuchFigure
from enkf_tasks.report.drawing import page_artist
from enkf_tasks.report.evidence import Evidence
from enkf_tasks.report.page import fill_template
from enkf_tasks.report.series import time_scale
from enkf_tasks.report.wording import (
    CALIBRATION_STAGES,
    DISTINCT_COLOURS,
    STAGES,
    method_name,
    three_digits,
    with_units,
)

# These keys never change a result.
_IDLE_KEYS = ("output", "jobs", "keep", "dask", "memory")
_MOST_CHARTS = 12


@dataclass(frozen=True)
class Entry:
    """One of the runs that are compared."""

    name: str
    evidence: Evidence
    summary: dict[str, Any]
    config: dict[str, Any]


@dataclass(frozen=True)
class Row:
    """A row of the table, with a cell for each run. `best` numbers the runs that are best, if any is."""

    title: str
    cells: list[str]
    best: tuple[int, ...] = ()


def _flat(section: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in section.items():
        if isinstance(value, Mapping) and value:
            yield from _flat(value, f"{prefix}{key}.")
        elif value is not None:
            yield f"{prefix}{key}", value if isinstance(value, str) else json.dumps(value)


def _in_effect(entry: Entry) -> dict[str, str]:
    """Return a run's config by dotted key, without the defaults that its method has no use for."""
    flat = dict(_flat({key: value for key, value in entry.config.items() if key not in _IDLE_KEYS}))
    analysis = entry.evidence.plan.analysis
    if analysis.inflation.method == "none":
        flat["analysis.inflation.method"] = "none"
    if analysis.traits.single_state:
        del flat["analysis.static.weight"]
    return flat


def settings(entries: Sequence[Entry]) -> list[Row]:
    """Return a row for each key in which the runs differ."""
    flat = list(map(_in_effect, entries))
    rows = [
        Row(key, [each.get(key, "") for each in flat])
        for key in dict.fromkeys(k for own in flat for k in own)
    ]
    return [row for row in rows if len(set(row.cells)) > 1]


def _scored(title: str, values: list[float | None], sign: int = 0, form: str = "") -> list[Row]:
    """Return a row if any value is known. With `sign` 1 the lowest is best, and with -1 the highest."""
    if not (known := [value for value in values if value is not None]):
        return []
    cells = [format(value, form) if form and value is not None else three_digits(value) for value in values]
    best = sign * min(sign * value for value in known)
    ranked = sign and len(set(cells) - {""}) > 1
    return [Row(title, cells, tuple(i for i, value in enumerate(values) if value == best) if ranked else ())]


def _names(entries: Sequence[Entry], group: str) -> dict[str, dict[str, Any]]:
    return {name: each for entry in entries for name, each in entry.summary[group].items()}


def scores(entries: Sequence[Entry]) -> list[Row]:
    def values(*keys: str) -> list[float | None]:
        found: list[Any] = [entry.summary for entry in entries]
        for key in keys:
            found = [each and each.get(key) for each in found]
        return [None if each == {} else each for each in found]

    rows = [Row("cycles", [_progress(entry) for entry in entries])]
    # A score over other cycles or other observations does not rank the runs.
    sign = 0 if warnings(entries) else 1
    calibrated = all("calibration" in entry.summary for entry in entries)
    stages = CALIBRATION_STAGES if calibrated else STAGES
    for name, each in _names(entries, "variables").items():
        for stage in (stage for stage in ("forecast", "analysis", "reanalysis") if stage in stages):
            title = with_units(f"{name}: {stages[stage].label} RMS error against the truth", each["units"])
            rows += _scored(title, values("variables", name, "rmse", stage), sign)
        for stage in ("forecast", "reanalysis") if calibrated else ("analysis",):
            title = with_units(f"{name}: {stages[stage].label} spread", each["units"])
            rows += _scored(title, values("variables", name, "spread", stage))
        rows += _scored(f"{name}: final estimate", values("parameters", name, "final", "mean"))
    for name, each in _names(entries, "sources").items():
        # An analysis fits what it has assimilated, whether it is good or not.
        uses = {entry.summary["sources"].get(name, each)["use"] for entry in entries}
        for stage in (stage for stage in ("forecast", "analysis", "reanalysis") if stage in stages):
            if (independent := uses == {"verify"} or stage == "forecast") or calibrated:
                title = with_units(f"{name}: {stages[stage].label} RMS error", each["units"])
                rows += _scored(title, values("sources", name, "rmse", stage), sign * independent)
        title = with_units(f"{name}: forecast CRPS", each["units"])
        rows += _scored(title, values("sources", name, "crps", "forecast"), sign)
        rows += _scored(f"{name}: innovation ratio", values("sources", name, "innovation_ratio"))
        if any(rejected := values("sources", name, "status", "outlier")):
            rows += _scored(f"{name}: outliers", [each or 0 for each in rejected], form=",")
    # Each outlier that a run leaves out makes its likelihood better.
    alike = (
        len({tuple(s["status"].get("assimilated") for s in e.summary["sources"].values()) for e in entries})
        < 2
    )
    rows += _scored("log-likelihood", values("log_likelihood"), -sign if alike else 0, ",.1f")
    rows += _scored("mean inflation", values("inflation"), form=".3f")
    codes = [" ".join(dict.fromkeys(f["code"] for f in entry.summary["findings"])) for entry in entries]
    return [*rows, Row("findings", [each or "none" for each in codes])]


def _progress(entry: Entry) -> str:
    done, planned = entry.evidence.cycles, entry.evidence.plan.clock.cycles
    return f"{done:,} of {planned:,}" if done < planned else f"{done:,}"


def _span(entry: Entry) -> tuple:
    clock = entry.evidence.plan.clock
    return clock.calendar, clock.label(clock.end(0)), clock.label(clock.end(entry.evidence.cycles))


def warnings(entries: Sequence[Entry]) -> list[str]:
    found = []
    if len({_span(entry) for entry in entries}) > 1:
        found.append("The runs cover different times, so their scores do not rank them.")
    if len({entry.evidence.plan.seed for entry in entries if entry.evidence.plan.twin}) > 1:
        found.append("The twin experiments have different seeds, and so different truths and observations.")
    return found


def _charts(entries: Sequence[Entry]) -> list[CurveChart]:
    """Chart the runs that start when the longest does. Beyond seven, the colours come again with dashes."""
    longest = max(entries, key=lambda entry: entry.evidence.cycles * entry.evidence.plan.clock.every.amount)
    drawn = [
        (number, entry)
        for number, entry in enumerate(entries)
        if entry.evidence.plan.model and _span(entry)[:2] == _span(longest)[:2]
    ]
    if not drawn:
        return []
    x = time_scale(max((entry.evidence.timeline for _, entry in drawn), key=lambda each: each.ends[-1]))
    charts = []

    def add(title: str, group: str, name: str, statistic: str, is_factor: bool = False) -> None:
        """Chart a statistic of a source or a variable, or with no `group` of the whole filter."""
        curves = []
        for number, entry in drawn:
            statistics, timeline = entry.evidence.statistics, entry.evidence.timeline
            if group and name not in statistics.labels[group]:
                continue
            series = statistics.of(group, name) if group else statistics.overall
            weights = np.ones(timeline.cycles)
            if group == "source":
                weights, timeline = series["count"], timeline.for_counts(series["count"])
            turn, colour = divmod(number, len(DISTINCT_COLOURS))
            y = timeline.means(series[statistic], weights, 1 if is_factor else 2)
            curves.append(
                Curve(entry.name, timeline.x, y, DISTINCT_COLOURS[colour], "dashed" if turn % 2 else "line")
            )
        reference = 1 if is_factor else None
        with suppress(NoSuchFigure):
            charts.append(
                CurveChart(
                    name=statistic,
                    title=title,
                    x=x,
                    curves=curves,
                    reference=reference,
                    magnitudes=bool(group),
                )
            )

    for name, each in list(_names(entries, "variables").items())[:_MOST_CHARTS]:
        for kind, words in {"error": "RMS error against the truth", "spread": "spread"}.items():
            add(
                with_units(f"{name}: analysis {words}", each["units"]),
                "variable",
                name,
                f"analysis_state_{kind}",
            )
    for name, each in list(_names(entries, "sources").items())[:_MOST_CHARTS]:
        stage = "analysis" if each["use"] == "verify" else "forecast"
        add(with_units(f"{name}: {stage} RMS error", each["units"]), "source", name, f"{stage}_rmse")
        add(f"{name}: innovation ratio", "source", name, "innovation_ratio", is_factor=True)
    add("Inflation factor", "", "", "inflation", is_factor=True)
    return charts


def render_comparison(entries: Sequence[Entry]) -> str:
    with page_artist() as artist:
        drawn = [artist.embed(chart, 2) for chart in _charts(entries)]
    return fill_template(
        "comparison",
        entries=entries,
        methods=[method_name(entry.evidence.plan) for entry in entries],
        settings=settings(entries),
        scores=scores(entries),
        warnings=warnings(entries),
        drawn=drawn,
    )
