"""Several runs side by side: what they differ in, how they score, and their charts."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from enkf_tasks.report.charts import Chart, plot, with_units
from enkf_tasks.report.colours import SERIES
from enkf_tasks.report.evidence import Evidence
from enkf_tasks.report.html import render
from enkf_tasks.report.tables import figure
from enkf_tasks.report.timeline import Timeline

# These never change a result.
_IDLE_KEYS = ("output", "jobs", "keep", "dask", "memory")
_MOST_CHARTS = 12


@dataclass(frozen=True)
class Entry:
    name: str
    evidence: Evidence
    summary: dict[str, Any]
    config: dict[str, Any]


@dataclass(frozen=True)
class Row:
    """A cell for each run. `best` has those of the runs that are best, if any is."""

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
    """Without the defaults that the chosen method has no use for."""
    flat = dict(_flat({key: value for key, value in entry.config.items() if key not in _IDLE_KEYS}))
    analysis = entry.evidence.plan.analysis
    if analysis.inflation.method == "none":
        flat["analysis.inflation.method"] = "none"
    if analysis.scheme == "enoi":
        del flat["analysis.static.weight"]
    return flat


def settings(entries: Sequence[Entry]) -> list[Row]:
    """The keys in which the runs differ."""
    flat = list(map(_in_effect, entries))
    rows = [
        Row(key, [each.get(key, "") for each in flat])
        for key in dict.fromkeys(k for own in flat for k in own)
    ]
    return [row for row in rows if len(set(row.cells)) > 1]


def _scored(title: str, values: list[float | None], sign: int = 0, form: str = "") -> list[Row]:
    """With `sign` 1 the lowest is best, and with -1 the highest."""
    if not (known := [value for value in values if value is not None]):
        return []
    cells = [format(value, form) if form and value is not None else figure(value) for value in values]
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

    done = [
        f"{e.evidence.cycles:,}" + f" of {e.evidence.plan.clock.cycles:,}" * _unfinished(e) for e in entries
    ]
    rows = [Row("cycles", done)]
    # A score over other cycles or other observations does not rank the runs.
    sign = int(not warnings(entries))
    for name, each in _names(entries, "variables").items():
        for stage in ("forecast", "analysis", "reanalysis"):
            title = with_units(f"{name}: {stage} RMS error against the truth", each["units"])
            rows += _scored(title, values("variables", name, "rmse", stage), sign)
        title = with_units(f"{name}: analysis spread", each["units"])
        rows += _scored(title, values("variables", name, "spread", "analysis"))
        rows += _scored(f"{name}: final estimate", values("parameters", name, "final", "mean"))
    for name, each in _names(entries, "sources").items():
        # An analysis fits what it has assimilated, whether it is good or not.
        uses = {entry.summary["sources"].get(name, each)["use"] for entry in entries}
        for stage in ("forecast", "analysis", "reanalysis") if uses == {"verify"} else ("forecast",):
            title = with_units(f"{name}: {stage} RMS error", each["units"])
            rows += _scored(title, values("sources", name, "rmse", stage), sign)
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
    rows += _scored("log-likelihood", values("log_likelihood"), -sign * alike, ",.1f")
    rows += _scored("mean inflation", values("inflation"), form=".3f")
    codes = [" ".join(dict.fromkeys(f["code"] for f in entry.summary["findings"])) for entry in entries]
    return [*rows, Row("findings", [each or "none" for each in codes])]


def _unfinished(entry: Entry) -> bool:
    return entry.evidence.cycles < entry.evidence.plan.clock.cycles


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


def _charts(entries: Sequence[Entry]) -> list[Chart]:
    """Of the runs that start when the longest does. Beyond seven, the colours come again with dashes."""
    longest = max(entries, key=lambda entry: entry.evidence.cycles * entry.evidence.plan.clock.every.amount)
    drawn = [
        (number, entry, Timeline.of(entry.evidence.plan.clock, entry.evidence.cycles))
        for number, entry in enumerate(entries)
        if entry.evidence.plan.model and _span(entry)[:2] == _span(longest)[:2]
    ]
    if not drawn:
        return []
    x = max((timeline for *_, timeline in drawn), key=lambda timeline: timeline.ends[-1]).scale(2)

    def chart(
        title: str, group: str, name: str, kind: str, power: int = 2, level: float | None = None
    ) -> list[Chart]:
        marks = []
        for number, entry, timeline in drawn:
            statistics = entry.evidence.statistics
            if group and name not in statistics.labels[group]:
                continue
            series = statistics.of(group, name) if group else statistics.overall
            weights = series["count"] if group == "source" else np.ones(timeline.cycles)
            timeline = timeline.for_counts(weights) if group == "source" else timeline
            colour, style = SERIES[number % len(SERIES)], ("line", "dashed")[number // len(SERIES) % 2]
            marks.append(timeline.line(series[kind], colour, entry.name, weights, power, style))
        return plot(title, x, marks, 2, level, sizes=bool(group))

    charts = []
    for name, each in list(_names(entries, "variables").items())[:_MOST_CHARTS]:
        for kind, words in {"error": "RMS error against the truth", "spread": "spread"}.items():
            title = with_units(f"{name}: analysis {words}", each["units"])
            charts += chart(title, "variable", name, f"analysis_state_{kind}")
    for name, each in list(_names(entries, "sources").items())[:_MOST_CHARTS]:
        stage = "analysis" if each["use"] == "verify" else "forecast"
        charts += chart(
            with_units(f"{name}: {stage} RMS error", each["units"]), "source", name, f"{stage}_rmse"
        )
        charts += chart(f"{name}: innovation ratio", "source", name, "innovation_ratio", 1, 1)
    return charts + chart("Inflation factor", "", "", "inflation", 1, 1)


def render_comparison(entries: Sequence[Entry]) -> str:
    return render(
        "comparison",
        entries=entries,
        settings=settings(entries),
        scores=scores(entries),
        warnings=warnings(entries),
        drawn=_charts(entries),
    )
