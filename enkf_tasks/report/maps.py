"""The charts of a variable's estimates: maps, one axis against time, a profile, or a time series."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from enkf_tasks.grids.grid import LONGITUDE
from enkf_tasks.grids.variable import Variable
from enkf_tasks.observations.window import Status, column_name, status_names
from enkf_tasks.report import rasters
from enkf_tasks.report.charts import (
    ColourScale,
    Columns,
    Curve,
    CurveChart,
    FieldMap,
    NoSuchFigure,
    ObservationMap,
    Points,
    Scale,
)
from enkf_tasks.report.estimates import Estimates
from enkf_tasks.report.evidence import Evidence
from enkf_tasks.report.pooling import Timeline, evenly_spaced
from enkf_tasks.report.rasters import Raster
from enkf_tasks.report.series import time_scale
from enkf_tasks.report.wording import BLACK, sentences, with_units

# What a map can show of a variable, and its title. The run's estimate is its analysis, or its posterior.
QUANTITIES = {
    "mean": "{estimate} mean",
    "prior": "{forecast} mean",
    "truth": "truth",
    "error": "error: {estimate} minus truth",
    "spread": "{estimate} spread",
    "increment": "increment: {estimate} minus {forecast}",
}
# Charts of every cycle go back this far.
RECENT_CYCLES = 300
# matplotlib's colour maps for values, for sizes from zero up, and for differences of either sign.
_VALUES, _SIZES, _DIFFERENCES = "viridis", "YlOrBr", "RdBu_r"
_MOST_DOTS = 1000


@dataclass(frozen=True)
class Detail:
    """The most that a chart shows: pixels of a map, values along a single axis, and observations."""

    pixels: int
    points: int
    observations: int


# For a figure of its own. Those on the page have less, to keep it small.
FULL_DETAIL = Detail(pixels=250_000, points=2000, observations=10_000)


def dimensions(variable: Variable) -> int:
    """Return 2 for a variable that is drawn as a map, 1 for one along an axis, and 0 for a single value."""
    return 0 if variable.grid.size == 1 else len(rasters.shown_axes(variable.grid))


def _colour_scale(name: str, values: np.ndarray) -> ColourScale:
    """Return colours that cover the values, but for the rarest extremes."""
    known = values.ravel()[:: values.size // 100_000 * 2 + 1]
    known = known[np.abs(known) < 1e300]
    if name == _DIFFERENCES:
        known = np.abs(known[known != 0])
    low, high = np.quantile(known, [0.002, 0.998]).tolist() if len(known) else (0.0, 1.0)
    return ColourScale(name, {_DIFFERENCES: -high, _SIZES: 0.0}.get(name, low), high)


def _title(evidence: Evidence, quantity: str, variable: Variable) -> str:
    estimate, forecast = (evidence.stages[stage].label for stage in (evidence.estimate, "forecast"))
    title = QUANTITIES[quantity].format(estimate=estimate, forecast=forecast)
    return with_units(title.capitalize(), variable.units)


def _quantities(
    evidence: Evidence, estimates: Estimates, variable: Variable, raster: Raster, spans: Sequence[range]
) -> dict[str, tuple[np.ndarray, ColourScale]]:
    """Return the run's quantities, each as (times, *pixels) over the `spans` of rows, with its colours."""

    def read(kind: str) -> np.ndarray:
        parts = [estimates.read(variable, kind, rows, raster.selection) for rows in spans]
        return raster.pixels(np.concatenate(parts))

    mean, forecast = read(f"{evidence.estimate}_mean"), read("forecast_mean")
    found = {"mean": (mean, _colour_scale(_VALUES, mean))}
    if evidence.estimate == "reanalysis":
        found["prior"] = forecast, found["mean"][1]
    if estimates.has(variable, "truth"):
        truth = read("truth")
        found["truth"] = truth, found["mean"][1]
        found["error"] = mean - truth, _colour_scale(_DIFFERENCES, mean - truth)
    spread, increment = read(f"{evidence.estimate}_spread"), mean - forecast
    found["spread"] = spread, _colour_scale(_SIZES, spread)
    found["increment"] = increment, _colour_scale(_DIFFERENCES, increment)
    return found


def moment(evidence: Evidence, row: int) -> str:
    """Name a cycle, counted from 0, and its end."""
    clock = evidence.plan.clock
    return f"cycle {row + 1:,}, {'' if clock.calendar else 'time '}{clock.label(clock.end(row + 1))}"


def _when_and_where(evidence: Evidence, row: int, raster: Raster) -> str:
    return sentences(f"In {moment(evidence, row)}.", raster.level)


# A variable with two or more axes


def raster_of(estimates: Estimates, variable: Variable, pixels: int) -> Raster:
    if not variable.grid.mesh:
        return rasters.of_axes(variable.grid, pixels)
    selection, _ = rasters.mesh_selection(variable.grid)
    active = np.isfinite(estimates.read(variable, "analysis_mean", estimates.rows[:1], selection)[0])
    return rasters.of_mesh(variable.grid, pixels, active)


def field_maps(
    evidence: Evidence, estimates: Estimates, variable: Variable, raster: Raster, rows: Sequence[int]
) -> dict[str, FieldMap]:
    """Return a map of each quantity, with a frame for each of the `rows`: cycles that are counted from 0."""

    def columns(quantity: str, image: np.ndarray) -> Columns:
        positions, pixels = raster.shown_cells()
        return {**positions, f"{variable.name} {quantity}": image.ravel()[pixels]}

    found = _quantities(evidence, estimates, variable, raster, [range(row, row + 1) for row in rows])
    return {
        quantity: FieldMap(
            name=f"field_map-{quantity}",
            title=_title(evidence, quantity, variable),
            subject=variable.name,
            extent=_when_and_where(evidence, rows[-1], raster),
            x=raster.scales[1],
            y=raster.scales[0],
            aspect=raster.aspect,
            colours=colours,
            frames=frames,
            columns=partial(columns, quantity, frames[-1]),
        )
        for quantity, (frames, colours) in found.items()
    }


def observation_counts(evidence: Evidence, variable: Variable) -> np.ndarray:
    """Return how many observations of the variable each cycle compared with the members."""
    own = (evidence.of_source(s.name) for s in evidence.plan.sources if s.variable == variable.name)
    return sum((series["count"] + series["outliers"] for series in own), np.zeros(evidence.cycles))


def last_observed(evidence: Evidence, variable: Variable) -> int:
    """Return the last cycle, counted from 0, with observations of the variable, or else the very last."""
    rows = np.flatnonzero(observation_counts(evidence, variable))
    return int(rows[-1]) if len(rows) else evidence.cycles - 1


def _points(sample: Mapping[str, np.ndarray], variable: Variable, raster: Raster, most: int) -> Points:
    names = [column_name(axis) for axis in raster.axes]
    if not set(names) <= set(sample["coordinates"].dtype.names or ()):
        return Points(np.empty(0), np.empty(0), np.empty(0), np.empty(0, str))
    rows = np.flatnonzero(sample["variable"] == variable.name)
    y, x = (sample["coordinates"][name] for name in names)
    rows = rows[np.isfinite(x[rows] + y[rows])]
    rows = rows[evenly_spaced(len(rows), most)]
    if raster.axes[1].role == LONGITUDE:
        x = x - 360 * np.round((x - (raster.scales[1].low + raster.scales[1].high) / 2) / 360)
    expected = np.hypot(sample["error"], sample["forecast_spread"])
    innovation = (sample["value"] - sample["forecast"]) / expected
    return Points(x[rows], y[rows], innovation[rows], np.asarray(status_names(sample["status"][rows])))


def observation_map(
    evidence: Evidence,
    estimates: Estimates,
    variable: Variable,
    raster: Raster,
    rows: Sequence[int],
    most: int,
) -> ObservationMap:
    """Return a map of at most so many observations of the variable, with a frame for each of the `rows`."""
    counts = observation_counts(evidence, variable)[list(rows)]
    frames = [_points(evidence.sample(row + 1), variable, raster, most) for row in rows if counts.any()]
    if not any(len(points.x) for points in frames):
        raise NoSuchFigure(
            f"No observation of '{variable.name}' with a position was compared with the members in"
            f" {evidence.when(rows[-1])}. `run.observations` lists the times that have some."
        )
    last = frames[-1]
    mean = estimates.read(variable, "analysis_mean", range(rows[-1], rows[-1] + 1), raster.selection)
    thinned = any(len(points.x) < count for points, count in zip(frames, counts, strict=True))
    caveats = sentences(
        "All levels are shown." if raster.level else "", "Not all are drawn." if thinned else ""
    )
    return ObservationMap(
        name="observation_map",
        title="Innovations over their expected size",
        subject=variable.name,
        extent=sentences(f"In {moment(evidence, rows[-1])}.", caveats),
        note=sentences("Each marker is an observation.", caveats),
        x=raster.scales[1],
        y=raster.scales[0],
        aspect=raster.aspect,
        colours=ColourScale(_DIFFERENCES, -3, 3),
        frames=frames,
        masked=np.isnan(raster.pixels(mean)[0]),
        columns=lambda: {
            raster.axes[0].name: last.y,
            raster.axes[1].name: last.x,
            "innovation over its expected size": last.innovation,
            "status": last.status,
        },
    )


# A variable with one axis, or none


def hovmollers(
    evidence: Evidence, estimates: Estimates, variable: Variable, most: int
) -> dict[str, FieldMap]:
    """Return a Hovmöller diagram of each quantity, with at most so many values along the variable's axis."""
    recent, raster = evidence.timeline.last(RECENT_CYCLES), rasters.of_axes(variable.grid, most)
    x = Scale(float(recent.ends[0]), float(recent.ends[-1]), "time", clock=recent.clock)

    def columns(quantity: str, values: np.ndarray) -> Columns:
        positions, pixels = raster.shown_cells()
        return {
            "time": np.repeat(x.for_table(recent.x), len(pixels)),
            **{name: np.tile(each, recent.cycles) for name, each in positions.items()},
            f"{variable.name} {quantity}": values[:, pixels].ravel(),
        }

    return {
        quantity: FieldMap(
            name=f"hovmoller-{quantity}",
            title=_title(evidence, quantity, variable),
            subject=variable.name,
            extent=sentences(raster.level, recent.words),
            x=x,
            y=raster.scales[0],
            aspect=0.4,
            colours=colours,
            frames=values.T[None],
            columns=partial(columns, quantity, values),
        )
        for quantity, (values, colours) in _quantities(
            evidence, estimates, variable, raster, [recent.rows]
        ).items()
    }


def _stored_kinds(
    evidence: Evidence, estimates: Estimates, variable: Variable, stages: Sequence[str]
) -> list[str]:
    kinds = [
        f"{evidence.estimate}_spread",
        "truth",
        *(f"{stage}_mean" for stage in (*stages, evidence.estimate)),
    ]
    return [kind for kind in kinds if estimates.has(variable, kind)]


def _curves(evidence: Evidence, x: np.ndarray, values: Mapping[str, np.ndarray]) -> list[Curve]:
    main = evidence.stages[evidence.estimate]
    mean, spread = (values[f"{evidence.estimate}_{kind}"] for kind in ("mean", "spread"))
    curves = [Curve(f"{main.label} ± spread", x, mean - spread, main.colour, "band", mean + spread)]
    for key, stage in evidence.stages.items():
        if f"{key}_mean" in values:
            curves.append(Curve(stage.label, x, values[f"{key}_mean"], stage.colour))
    if "truth" in values:
        curves.append(Curve("truth", x, values["truth"], BLACK, "dashed"))
    return curves


def profile(evidence: Evidence, estimates: Estimates, variable: Variable, row: int, most: int) -> CurveChart:
    """Chart the estimates along the variable's one axis, in the cycle that is `row` when counted from 0."""
    raster = rasters.of_axes(variable.grid, most)
    (positions,) = raster.positions.values()
    order = np.argsort(positions)
    values = {
        kind: estimates.read(variable, kind, range(row, row + 1), raster.selection)[0, order]
        for kind in _stored_kinds(evidence, estimates, variable, ["forecast"])
    }
    return CurveChart(
        name="profile",
        title=with_units(f"Mean and spread in {moment(evidence, row)}", variable.units),
        subject=variable.name,
        extent=raster.level,
        x=raster.scales[0],
        curves=_curves(evidence, positions[order], values),
    )


def time_series(evidence: Evidence, estimates: Estimates, variable: Variable) -> CurveChart:
    """Chart the estimates of a single value. A parameter changes slowly, and is shown from the start on."""
    timeline, stages = evidence.timeline.last(RECENT_CYCLES), list(evidence.stages)
    if variable.is_parameter and evidence.estimate == "analysis":
        # A parameter's forecast is its last analysis.
        timeline, stages = evidence.timeline, ["analysis", "reanalysis"]
    selection: rasters.Selection = dict.fromkeys(variable.grid.dimensions, 0)
    x, rows = timeline.x, timeline.cycle_columns
    values = {
        kind: timeline.means(estimates.read(variable, kind, timeline.rows, selection))
        for kind in _stored_kinds(evidence, estimates, variable, stages)
    }
    if variable.name in evidence.parameters and evidence.estimate == "analysis":
        start = evidence.parameters[variable.name]["initial"]
        first = {"analysis_mean": start["mean"], "analysis_spread": start["spread"]}
        if "truth" in values:
            first["truth"] = values["truth"][0]
        x, rows = np.append(timeline.ends[0], x), {name: np.append(0, each) for name, each in rows.items()}
        values = {kind: np.append(first.get(kind, np.nan), each) for kind, each in values.items()}
    return CurveChart(
        name="time_series",
        title=with_units(variable.name if variable.is_parameter else "Mean and spread", variable.units),
        subject=variable.name,
        extent=timeline.words,
        x=time_scale(timeline),
        curves=_curves(evidence, x, values) + _observed(evidence, variable, timeline),
        rows=rows,
    )


def _observed(evidence: Evidence, variable: Variable, timeline: Timeline) -> list[Curve]:
    """Return the observations of a single value within a timeline, other than outliers, as dots."""
    direct = [
        s.name for s in evidence.plan.sources if s.variable == variable.name and not (s.operator or s.output)
    ]
    if not direct:
        return []
    samples = [evidence.sample(row + 1) for row in timeline.rows]
    time, value, source, status = (
        np.concatenate([each[name] for each in samples]) for name in ("time", "value", "source", "status")
    )
    own = np.flatnonzero(np.isin(source, direct) & (status != int(Status.OUTLIER)))
    own = own[evenly_spaced(len(own), _MOST_DOTS)]
    return [Curve("observed", time[own], value[own], BLACK, "dots")]
