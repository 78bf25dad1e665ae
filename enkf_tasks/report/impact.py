"""The observations' impact on the forecast, in summary.json and on the page."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from enkf_tasks.grids.grid import LONGITUDE
from enkf_tasks.grids.variable import Variable
from enkf_tasks.observations.window import column_name
from enkf_tasks.report import maps
from enkf_tasks.report.charts import Chart, ColourScale, Curve, CurveChart, ObservationMap, Points, Scale
from enkf_tasks.report.estimates import Estimates
from enkf_tasks.report.evidence import Evidence
from enkf_tasks.report.wording import BLUE, RED, Table, listed, three_digits

if TYPE_CHECKING:
    from enkf_tasks.report.drawing import Embedded, PageArtist

# The summary lists so many stations from each end of the ranking, and the page draws so many sources.
_LISTED, _MOST_SOURCES = 10, 6
_MOST_MARKERS, _PIXELS = 2000, 10_000
_NOT_COORDINATES = ("source", "station", "count", "impact", "helped")


def impact_summary(evidence: Evidence) -> dict[str, Any]:
    """Return the entry `impact` of summary.json. Its stations are those that helped most and least."""
    assert evidence.plan.impact
    found, sources = evidence.impacts, {}
    for name, own in found.table.groupby("source"):
        count = int(own["count"].sum())
        helped = float(own["helped"] @ own["count"]) / count
        sources[name] = {"count": count, "impact": float(own["impact"].sum()), "helped": helped}
    ranked = found.table.sort_values("impact", kind="stable")
    ends = pd.concat([ranked[:_LISTED], ranked[_LISTED:][-_LISTED:]])
    return {
        "against": list(evidence.plan.impact.against),
        "cycles": found.cycles,
        "count": found.count,
        "error": found.errors[0] if found.count else None,
        "error_without": found.errors[1] if found.count else None,
        "impact": float(found.table["impact"].sum()),
        "sources": sources,
        "stations": ends.astype(object).where(ends.notna(), None).to_dict("records"),
    }


def _along_axis(own: pd.DataFrame, column: str, words: dict[str, Any]) -> Chart:
    x, y = own[column].to_numpy(), own["impact"].to_numpy()
    curves = [Curve("helped", x, np.where(y < 0, y, np.nan), BLUE, "dots")]
    curves.append(Curve("harmed", x, np.where(y >= 0, y, np.nan), RED, "dots"))
    margin = 0.03 * np.ptp(x) or 1.0
    return CurveChart(
        x=Scale(x.min() - margin, x.max() + margin, column), curves=curves, reference=0, **words
    )


def _impact_map(own: pd.DataFrame, variable: Variable, estimates: Estimates, source: str) -> Chart | None:
    """Return a chart of a source's stations where they lie, or None if they have no position."""
    if not (variable.grid.horizontal and maps.dimensions(variable)):
        return None
    raster = maps.raster_of(estimates, variable, _PIXELS)
    names = [column_name(axis) for axis in raster.axes if axis.horizontal]
    names = [f"{name}_number" if name == "station" else name for name in names]
    if not (names and set(names) <= set(own)) or (own := own.dropna(subset=names)).empty:
        return None
    some = f"The {_MOST_MARKERS:,} largest are drawn." if len(own) > _MOST_MARKERS else ""
    own = own.iloc[np.argsort(own["impact"].abs().to_numpy())[-_MOST_MARKERS:]]
    words: dict[str, Any] = {"name": "impact_map", "title": f"The impact of {source}", "subject": source}
    words["note"] = f"Each marker is a station. Blue ones helped the forecast, and red ones harmed it. {some}"
    if len(names) == 1:
        return _along_axis(own, names[0], words)
    y, x, impact = (own[name].to_numpy() for name in (*names, "impact"))
    if raster.axes[1].role == LONGITUDE:
        x = x - 360 * np.round((x - (raster.scales[1].low + raster.scales[1].high) / 2) / 360)
    largest = float(np.quantile(np.abs(impact), 0.98)) or 1.0
    mean = estimates.read(variable, "analysis_mean", estimates.rows[:1], raster.selection)
    return ObservationMap(
        x=raster.scales[1],
        y=raster.scales[0],
        aspect=raster.aspect,
        colours=ColourScale("RdBu_r", -largest, largest),
        frames=[Points(x, y, impact, np.full(len(x), "assimilated"))],
        masked=np.isnan(raster.pixels(mean)[0]),
        columns=lambda: {names[0]: y, names[1]: x, "impact": impact},
        **words,
    )


@dataclass(frozen=True)
class ImpactSection:
    """What the page has on the impact."""

    words: str
    sources: Table
    stations: Table
    charts: list["Embedded"]


def _words(summary: dict[str, Any]) -> str:
    against = listed([f"'{name}'" for name in summary["against"]])
    if not summary["count"]:
        return (
            f"No analysis was followed in the next cycle by an observation of {against}, so none is judged."
        )
    error, without = summary["error"], summary["error_without"]
    return (
        f"At {summary['count']:,} observations of {against}, the forecast's mean squared error is"
        f" {three_digits(error)}, in units of their stated errors. Leaving out the last analysis each time"
        f" makes it {three_digits(without)}, so the analyses changed it by {three_digits(error - without)}."
        f" The impacts estimate each observation's share in that, over {summary['cycles']:,} analyses, and"
        f" sum to {three_digits(summary['impact'])}. A negative one has helped."
    )


def _station_name(row: dict[str, Any]) -> str:
    at = (
        f"{name} {round(value, 4) + 0:g}"
        for name, value in row.items()
        if name not in _NOT_COORDINATES and value is not None
    )
    return row["station"] or ", ".join(at)


def impact_section(
    artist: "PageArtist", evidence: Evidence, estimates: Estimates, summary: dict[str, Any]
) -> ImpactSection:
    """Return the section, given the entry that `impact_summary` made."""

    def cells(row: dict[str, Any]) -> list[str]:
        numbers = map(three_digits, (row["impact"], row["impact"] / row["count"]))
        return [f"{row['count']:,}", *numbers, f"{row['helped']:.0%}"]

    header = ["observations", "impact", "for each observation", "of which helped"]
    ranked = sorted(summary["sources"].items(), key=lambda pair: pair[1]["impact"])
    named, table = {variable.name: variable for variable in evidence.layout}, evidence.impacts.table
    observed = {source.name: named[source.variable] for source in evidence.plan.sources}
    drawn = [name for name, _ in ranked if name in observed][:_MOST_SOURCES]
    made = (_impact_map(table[table["source"] == name], observed[name], estimates, name) for name in drawn)
    charts = [chart for chart in made if chart]
    return ImpactSection(
        _words(summary),
        (["Source", *header], [[name, *cells(row)] for name, row in ranked]),
        (
            ["Source", "Station", *header],
            [[r["source"], _station_name(r), *cells(r)] for r in summary["stations"]],
        ),
        [artist.embed(chart, min(len(charts), 2)) for chart in charts],
    )
