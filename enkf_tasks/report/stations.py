"""The stations of a report: a chart of each one's record, and the table of their scores.

A page cannot hold thousands of figures. So beyond a few stations it holds their numbers, in a few bytes each,
and resources/report/stations.js draws the one that the reader picks.
"""

import base64
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from enkf_tasks.analysis.station_scores import station_scores
from enkf_tasks.observations.window import Status
from enkf_tasks.report.charts import Curve, CurveChart
from enkf_tasks.report.evidence import Evidence
from enkf_tasks.report.plumes import Plumes, cycles_shown, plumes_at
from enkf_tasks.report.pooling import evenly_spaced
from enkf_tasks.report.series import estimates_at_observations, scale_with_plume
from enkf_tasks.report.wording import (
    BLACK,
    GREEN,
    ORANGE,
    RED,
    STAGES,
    Stage,
    Table,
    three_digits,
    with_units,
)

MOST_DRAWN, MOST_LISTED = 6, 10_000
# The numbers of all stations take about so many bytes of the page, and one point of a station so many.
_PAGE_BYTES, _POINT_BYTES = 3_000_000, 8
_MOST_POINTS, _MOST_LEADS = 1000, 8
_TIME_LABELS = 5
# A value is one of the first 255 levels of a byte, and the last means that there is none.
_NONE = 255
_POINT = np.dtype([("time", "<u2"), ("levels", "u1", 4)])


@dataclass(frozen=True)
class _Record:
    """The observations of one station that a chart shows, by column. `level` says if they are only some."""

    source: str
    station: str
    columns: dict[str, np.ndarray]
    level: str


def _records(records: pd.DataFrame, cycles: int) -> Iterator[_Record]:
    """Yield each station's last so many cycles. Of a profile, only the best observed level is taken."""
    table = {name: records[name].to_numpy() for name in records.columns.drop(["source", "station"])}
    for (source, station), rows in records.groupby(["source", "station"], observed=True).indices.items():
        words = ""
        if (np.diff(table["time"][rows]) == 0).any() and np.isfinite(table["level"][rows]).all():
            levels, counts = np.unique(table["level"][rows], return_counts=True)
            if levels[1:].size:
                rows = rows[table["level"][rows] == levels[counts.argmax()]]
                words = f"Of its {len(levels):,} levels, the one at {levels[counts.argmax()]:g} is shown."
        rows = rows[table["cycle"][rows] > table["cycle"][rows[-1]] - cycles]
        yield _Record(source, station, {name: values[rows] for name, values in table.items()}, words)


def _plumes(evidence: Evidence, records: list[_Record], *most: int) -> Plumes:
    cycles, rows = (np.array([each.columns[name][-1] for each in records], int) for name in ("cycle", "row"))
    return plumes_at(evidence, cycles, rows, *most)


def _units(evidence: Evidence) -> dict[str, str]:
    return {source.name: evidence.units(source) for source in evidence.plan.sources}


def station_charts(evidence: Evidence, chosen: pd.DataFrame) -> Iterator[CurveChart]:
    """Chart the stations of these rows of `Evidence.stations`: the observations over the ensemble's band."""
    records, units = list(_records(chosen, cycles_shown(evidence))), _units(evidence)
    plumes, clock = _plumes(evidence, records), evidence.plan.clock
    for number, record in enumerate(records):
        own = record.columns
        time, rejected = own["time"], own["status"] == int(Status.OUTLIER)
        curves = estimates_at_observations(evidence, own.__getitem__) + plumes.curves(number)
        curves.append(Curve("observed", time, np.where(rejected, np.nan, own["value"]), BLACK, "dots"))
        curves.append(Curve("rejected", time, np.where(rejected, own["value"], np.nan), RED, "dots"))
        yield CurveChart(
            name="station_series",
            title=with_units(f"{record.source} at {record.station}", units.get(record.source, "")),
            subject=f"{record.source} {record.station}",
            extent=record.level,
            x=scale_with_plume(clock, clock.end(own["cycle"][0] - 1), clock.end(own["cycle"][-1]), plumes),
            curves=curves,
        )


def score_table(scores: pd.DataFrame, stages: Mapping[str, Stage] = STAGES) -> Table:
    titles = {"source": "Source", "station": "Station", "count": "scored", "outliers": "rejected"}
    titles |= {f"{key}_rmse": f"RMSE, {stage.label}" for key, stage in stages.items()}
    # These are of the forecast, which in a calibration is only the prior.
    if "analysis" in stages:
        titles |= {"bias": "bias", "spread": "spread", "nse": "NSE", "kge": "KGE"}
    shown = [name for name in titles if name in scores and scores[name].notna().any()]

    def cell(value: Any) -> str:
        return ("" if np.isnan(value) else three_digits(value)) if isinstance(value, float) else str(value)

    return [titles[name] for name in shown], [list(map(cell, row)) for row in scores[shown].itertuples(False)]


def _packed(
    time: np.ndarray, values: np.ndarray, span: tuple[float, float], limits: tuple[float, float]
) -> str:
    """Return points as text: for each its time within the `span`, and four values within the `limits`."""
    points = np.empty(len(time), _POINT)
    points["time"] = np.round((time - span[0]) / (span[1] - span[0]) * (2**16 - 1))
    levels = np.round((values - limits[0]) / (limits[1] - limits[0]) * (_NONE - 1))
    points["levels"] = np.where(np.isfinite(levels), levels, _NONE).T
    return base64.b64encode(points.tobytes()).decode()


def _for_viewer(evidence: Evidence, chosen: pd.DataFrame, stations: int) -> dict[str, Any]:
    """Return what stations.js needs. Each station has its limits, its record, its plume and any remark."""
    clock, units, line = evidence.plan.clock, _units(evidence), evidence.stages[evidence.estimate]
    points = int(np.clip(_PAGE_BYTES // (stations * _POINT_BYTES) - 2 * _MOST_LEADS, 10, _MOST_POINTS))
    each_cycle = len(chosen) / stations / evidence.cycles
    records = list(_records(chosen, int(np.clip(points / each_cycle, 1, cycles_shown(evidence)))))
    plumes, packed, spans = _plumes(evidence, records, _MOST_LEADS), [], dict[tuple[float, float], int]()
    for number, record in enumerate(records):
        cycles = record.columns["cycle"]
        own = {k: v[evenly_spaced(len(v), points)] for k, v in record.columns.items()}
        mean, spread = own["forecast"], own["forecast_spread"]
        observed = np.where(own["status"] == int(Status.OUTLIER), np.nan, own["value"])
        past, plume = (
            np.array([mean - spread, mean + spread, own[evidence.estimate], observed]),
            plumes.quantiles[..., number],
        )
        future = np.array([plume[0], plume[2], plume[1], np.full(len(plumes.times), np.nan)])
        low, high = (float(extreme(np.append(past, future))) for extreme in (np.nanmin, np.nanmax))
        limits = (low, high) if high > low else (low - 1, high + 1)
        scale = scale_with_plume(clock, clock.end(cycles[0] - 1), clock.end(cycles[-1]), plumes)
        span = scale.low, scale.high
        series = [_packed(own["time"], past, span, limits), _packed(plumes.times, future, span, limits)]
        packed.append([*limits, *series, spans.setdefault(span, len(spans)), record.level])
    return {
        "stations": packed,
        "ticks": [_ticks(evidence, *span) for span in spans],
        "units": units,
        "colours": {"band": ORANGE, "analysis": line.colour, "plume": GREEN, "observed": BLACK},
        "labels": {"band": f"{evidence.stages['forecast'].label} ± spread", "analysis": line.label},
    }


def _ticks(evidence: Evidence, start: float, end: float) -> list[tuple[float, str]]:
    """Return a few ends of cycles within a span of time, each as its share of the span and in words."""
    clock = evidence.plan.clock
    cycles = range(clock.cycles_until(start), clock.cycles_until(end) + 1)
    times = (clock.end(cycle) for cycle in cycles[:: -(-len(cycles) // _TIME_LABELS)])
    return [(round((time - start) / (end - start), 4), clock.label(time)) for time in times]


@dataclass(frozen=True)
class StationSection:
    """What the page has on the stations: a table, and their `charts` or else the data of the `viewer`."""

    table: Table
    left_out: int
    charts: tuple[CurveChart, ...] = ()
    viewer: dict[str, Any] | None = None


def station_section(evidence: Evidence) -> StationSection | None:
    """Return the section, or None if no station has a name."""
    if (records := evidence.stations).empty:
        return None
    scores = station_scores(records)
    listed = scores.iloc[:MOST_LISTED]
    section = StationSection(score_table(listed, evidence.stages), len(scores) - len(listed))
    if len(scores) <= MOST_DRAWN:
        return replace(section, charts=tuple(station_charts(evidence, records)))
    # The records are in the order of the table.
    chosen = records.iloc[: (listed["count"] + listed["outliers"]).sum()]
    return replace(section, viewer=_for_viewer(evidence, chosen, len(listed)))
