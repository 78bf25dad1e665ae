"""The charts of a run's statistics: of each source, of each variable, and of the filter as a whole.

Each function is named as the public one in `enkf_tasks.figures`, whose docstring says what the chart shows.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from enkf_tasks.clock import Clock
from enkf_tasks.grids.variable import Variable
from enkf_tasks.plan import Source
from enkf_tasks.report.charts import Curve, CurveChart, NoSuchFigure, Scale
from enkf_tasks.report.consistency import prior_spread, ratio_freedom
from enkf_tasks.report.evidence import Evidence
from enkf_tasks.report.plumes import Plumes, cycles_shown, plumes_at
from enkf_tasks.report.pooling import Timeline, chi_square_band, evenly_spaced
from enkf_tasks.report.wording import (
    BLACK,
    BLUE,
    DISTINCT_COLOURS,
    GREY,
    ORANGE,
    PURPLE,
    SKY,
    with_units,
)

Series = Mapping[str, np.ndarray]
_MOST_BARS = 200


def time_scale(timeline: Timeline) -> Scale:
    """Return an axis over the timeline, with room after its end for a dot."""
    start, end = float(timeline.ends[0]), float(timeline.ends[-1])
    return Scale(start, end + 0.015 * (end - start), "time", clock=timeline.clock)


def scale_with_plume(clock: Clock, start: float, end: float, plumes: Plumes) -> Scale:
    """Return an axis from `start` to `end` that takes in the times of a forecast's plume too."""
    start, end = min([start, *plumes.times[:1]]), max([end, *plumes.times[-1:]])
    return Scale(float(start), float(end + 0.015 * (end - start)), "time", clock=clock)


def _over_time(name: str, title: str, timeline: Timeline, curves: Sequence[Curve], **more: Any) -> CurveChart:
    x, rows = time_scale(timeline), timeline.cycle_columns
    return CurveChart(name=name, title=title, x=x, curves=curves, rows=rows, extent=timeline.words, **more)


def _by_stage(
    evidence: Evidence,
    timeline: Timeline,
    series: Series,
    statistic: str,
    weights: np.ndarray | float = 1.0,
    power: int = 1,
) -> list[Curve]:
    """Return a curve of the statistic for each stage. With `power` 2, cycles are pooled by their RMS."""
    return [
        Curve(
            stage.label,
            timeline.x,
            timeline.means(series[f"{key}_{statistic}"], weights, power),
            stage.colour,
        )
        for key, stage in evidence.stages.items()
    ]


# Of a variable


def _state_chart(evidence: Evidence, variable: Variable, shown: str, other: str, title: str) -> CurveChart:
    """Chart the error or the spread. The other of the two is dashed, so that they can be compared."""
    timeline, series = evidence.timeline, evidence.of_variable(variable.name)
    if variable.grid.size == 1 and evidence.plan.twin:
        # The error of a single number is too noisy to read from cycle to cycle.
        timeline = timeline.for_counts(np.ones(timeline.cycles))
    beside = timeline.means(series[f"{evidence.estimate}_state_{other}"], power=2)
    curves = _by_stage(evidence, timeline, series, f"state_{shown}", power=2)
    curves.append(
        Curve(f"{evidence.stages[evidence.estimate].label} {other}", timeline.x, beside, BLACK, "dashed")
    )
    title = with_units(title, variable.units)
    return _over_time(f"state_{shown}", title, timeline, curves, subject=variable.name, magnitudes=True)


def state_error(evidence: Evidence, variable: Variable) -> CurveChart:
    if "analysis_state_error" not in evidence.of_variable(variable.name):
        raise NoSuchFigure(
            f"The error of '{variable.name}' is known only in a twin experiment (`twin: true`), which has a"
            " truth. `rmse` shows the error against a source of observations."
        )
    return _state_chart(evidence, variable, "error", "spread", "RMS error against the truth")


def state_spread(evidence: Evidence, variable: Variable) -> CurveChart:
    return _state_chart(evidence, variable, "spread", "error", "Spread of the ensemble")


# Of a source


def _of_source(evidence: Evidence, source: Source) -> tuple[Timeline, Series, np.ndarray]:
    """Return a timeline with enough observations to a point, the source's statistics, and its counts."""
    series = evidence.of_source(source.name)
    if not (count := series["count"]).any():
        raise NoSuchFigure(
            f"No observation of '{source.name}' was compared with the members in the finished cycles. The"
            " column `status` of `run.observations` says what became of each."
        )
    return evidence.timeline.for_counts(count), series, count


def estimates_at_observations(evidence: Evidence, column: Callable[[str], np.ndarray]) -> list[Curve]:
    """Return the forecast's band and each stage's mean. A calibration has the band of its posterior too."""
    time, bands, lines = column("time"), [], []
    for key, stage in evidence.stages.items():
        if key == "reanalysis" != evidence.estimate:
            continue
        lines.append(Curve(stage.label, time, mean := column(key), stage.colour))
        if key in ("forecast", "reanalysis"):
            spread = column(f"{key}_spread")
            bands.append(
                Curve(f"{stage.label} ± spread", time, mean - spread, stage.colour, "band", mean + spread)
            )
    return bands + lines


def observed_series(evidence: Evidence, source: Source) -> CurveChart:
    if (most := _of_source(evidence, source)[2].max()) > 1:
        raise NoSuchFigure(
            f"'{source.name}' has up to {most:,.0f} observations in a cycle, and `observed_series` is for a"
            " source with one, such as a gauge. Use `rmse` or `observation_map`."
        )
    recent = evidence.timeline.last(cycles_shown(evidence))
    samples = [evidence.sample(row + 1) for row in recent.rows]
    own = [(sample, row) for sample in samples for row in np.flatnonzero(sample["source"] == source.name)]

    def column(name: str) -> np.ndarray:
        return np.array([sample[name][row] if name in sample else np.nan for sample, row in own])

    time, curves = column("time"), estimates_at_observations(evidence, column)
    plumes = plumes_at(evidence, column("cycle")[-1:].astype(int), column("row")[-1:].astype(int))
    curves += plumes.curves(0)
    curves.append(Curve("observed", time, column("value"), BLACK, "dots"))
    return CurveChart(
        name="observed_series",
        title=with_units("Observed and estimated", evidence.units(source)),
        subject=source.name,
        extent=recent.words,
        x=scale_with_plume(recent.clock, recent.ends[0], recent.ends[-1], plumes),
        curves=curves,
    )


def rmse(evidence: Evidence, source: Source) -> CurveChart:
    timeline, series, count = _of_source(evidence, source)
    expected = timeline.means(np.hypot(series["stated_error"], prior_spread(series)), count, 2)
    curves = _by_stage(evidence, timeline, series, "rmse", count, 2)
    curves.append(Curve("expected", timeline.x, expected, BLACK, "dashed"))
    title = with_units("RMS of observation minus estimate", evidence.units(source))
    note = "The dashes are what the spread and the stated errors predict for the forecast."
    return _over_time("rmse", title, timeline, curves, subject=source.name, note=note, magnitudes=True)


def innovation_ratio(evidence: Evidence, source: Source) -> CurveChart:
    timeline, series, count = _of_source(evidence, source)
    with np.errstate(invalid="ignore", divide="ignore"):
        freedom = timeline.sums(count) ** 2 / timeline.sums(np.nan_to_num(count**2 / ratio_freedom(series)))
    low, high = chi_square_band(freedom)
    curves = [
        Curve("expected, 95% of the time", timeline.x, low, GREY, "band", high),
        Curve("ratio", timeline.x, timeline.means(series["innovation_ratio"], count), ORANGE),
    ]
    return _over_time(
        "innovation_ratio",
        "Innovation ratio",
        timeline,
        curves,
        subject=source.name,
        note="The squared innovations over their expected variance.",
        reference=1,
        magnitudes=True,
    )


def rank_histogram(evidence: Evidence, source: Source) -> CurveChart:
    ranks = _of_source(evidence, source)[1]["rank_histogram"]
    if ranks.ndim < 2 or not (total := np.nansum(ranks)):
        raise NoSuchFigure(
            f"The run has stored no ranks of '{source.name}'. Cycles in results format 1 have none."
        )
    bins, counts = ranks.shape[1], np.nansum(ranks, axis=0)
    ends = {0.0: "lowest", bins - 1.0: "highest"}
    return CurveChart(
        name="rank_histogram",
        title="Rank histogram of the forecast",
        subject=source.name,
        note="It should be flat. A U means too little spread or error, a dome too much, and a slope a bias.",
        x=Scale(-0.6, bins - 0.4, "rank of the observation among the members", named=ends),
        curves=[Curve("relative frequency", np.arange(bins), counts * bins / total, SKY, "bars")],
        rows={"count": counts.astype(int)},
        reference=1,
        legend=False,
    )


def bias(evidence: Evidence, source: Source) -> CurveChart:
    timeline, series, count = _of_source(evidence, source)
    title = with_units("Mean of observation minus estimate", evidence.units(source))
    curves = _by_stage(evidence, timeline, series, "bias", count)
    return _over_time("bias", title, timeline, curves, subject=source.name, reference=0)


def crps(evidence: Evidence, source: Source) -> CurveChart:
    timeline, series, count = _of_source(evidence, source)
    title, curves = (
        with_units("CRPS", evidence.units(source)),
        _by_stage(evidence, timeline, series, "crps", count),
    )
    note = "This scores the whole ensemble, spread included. Lower is better."
    return _over_time("crps", title, timeline, curves, subject=source.name, note=note, magnitudes=True)


def desroziers(evidence: Evidence, source: Source) -> CurveChart:
    timeline, series, count = _of_source(evidence, source)
    if evidence.plan.ensemble_smoother or not np.isfinite(series["implied_observation_variance"]).any():
        raise NoSuchFigure(
            "The statistics of Desroziers et al. need observations that were assimilated cycle by cycle, and"
            f" those of '{source.name}' were not. Use `innovation_ratio`."
        )

    def implied(whose: str, colour: str) -> Curve:
        variance = timeline.means(series[f"implied_{whose}_variance"], count)
        return Curve(f"{whose} error", timeline.x, np.sqrt(np.maximum(variance, 0)), colour)

    curves = [
        implied("observation", PURPLE),
        Curve("as stated", timeline.x, timeline.means(series["stated_error"], count, 2), PURPLE, "dashed"),
        implied("forecast", ORANGE),
        Curve("spread", timeline.x, timeline.means(prior_spread(series), count, 2), ORANGE, "dashed"),
    ]
    title = with_units("Errors that the residuals imply", evidence.units(source))
    note = "After Desroziers et al. (2005). Each line should follow the dashes of its colour."
    return _over_time("desroziers", title, timeline, curves, subject=source.name, note=note, magnitudes=True)


# Of the filter


def _assimilated(evidence: Evidence, name: str) -> dict[str, Series]:
    """Return the statistics of each assimilated source, which the figure `name` needs."""
    found = {s.name: evidence.of_source(s.name) for s in evidence.plan.sources if evidence.assimilates(s)}
    if not any(series["count"].any() for series in found.values()):
        raise NoSuchFigure(f"The figure `{name}` needs assimilated observations, and this run has none.")
    return found


def inflation(evidence: Evidence) -> CurveChart:
    timeline, overall = evidence.timeline, evidence.statistics.overall
    if not (overall["inflation_max"] != 1).any():
        raise NoSuchFigure("The inflation factor was 1 in every cycle. `analysis.inflation` sets it.")
    curves = [Curve("mean over observed places", timeline.x, timeline.means(overall["inflation"]), BLUE)]
    if (overall["inflation_max"] > overall["inflation"] + 1e-9).any():
        curves.append(Curve("largest", timeline.x, timeline.means(overall["inflation_max"]), PURPLE))
    return _over_time("inflation", "Inflation factor", timeline, curves, reference=1)


def degrees_of_freedom(evidence: Evidence) -> CurveChart:
    timeline, sources = evidence.timeline, _assimilated(evidence, "degrees_of_freedom")
    if evidence.plan.ensemble_smoother:
        raise NoSuchFigure("`degrees_of_freedom` is of each cycle's analysis, and this smoother makes none.")
    signal = {name: np.where(own["count"] > 0, own["signal_freedom"], 0) for name, own in sources.items()}
    if len(signal) > len(DISTINCT_COLOURS):
        signal = {"all sources": np.sum(list(signal.values()), axis=0)}
    curves = [
        Curve(name, timeline.x, timeline.means(values), colour)
        for (name, values), colour in zip(signal.items(), DISTINCT_COLOURS, strict=False)
    ]
    title = "Degrees of freedom for signal"
    note = "How many independent numbers each analysis took from the observations."
    return _over_time("degrees_of_freedom", title, timeline, curves, note=note, magnitudes=True)


def log_likelihood(evidence: Evidence) -> CurveChart:
    count = np.sum([series["count"] for series in _assimilated(evidence, "log_likelihood").values()], axis=0)
    timeline, each = evidence.timeline, evidence.statistics.overall["log_likelihood"] / np.maximum(count, 1)
    curves = [Curve("log-likelihood", timeline.x, timeline.means(each, count), BLUE)]
    title, note = "Log-likelihood for each observation", "It is that of the innovations. Higher is better."
    return _over_time("log_likelihood", title, timeline, curves, note=note, legend=False)


def _singular_values(evidence: Evidence) -> np.ndarray:
    """Return the singular values of the analysis, as (cycles, directions)."""
    values = evidence.statistics.overall["singular_values"]
    if values.ndim < 2 or values.shape[1] < 2 or not (values[:, 0] > 0).any():
        raise NoSuchFigure(
            "The run has stored no spectrum of singular values. That needs three or more members that differ,"
            " and a state of two or more values."
        )
    return values


def singular_values(evidence: Evidence) -> CurveChart:
    values = _singular_values(evidence)
    known, directions = np.flatnonzero(values[:, 0] > 0), np.arange(1, values.shape[1] + 1)
    colours = {known[0]: GREY, known[-1]: BLUE}
    return CurveChart(
        name="singular_values",
        title="Singular values of the ensemble",
        note="They are those of the analysis. Their squares are shares of its variance.",
        x=Scale(0.5, len(directions) + 0.5, "direction", "whole number"),
        curves=[Curve(f"cycle {row + 1:,}", directions, values[row], c) for row, c in colours.items()],
        magnitudes=True,
    )


def effective_rank(evidence: Evidence) -> CurveChart:
    timeline, values = evidence.timeline, _singular_values(evidence)
    with np.errstate(divide="ignore"):
        curves = [Curve("effective rank", timeline.x, timeline.means(1 / np.nansum(values**4, axis=1)), BLUE)]
    note = f"How many of its {values.shape[1]} directions the ensemble really uses."
    return _over_time(
        "effective_rank", "Effective rank", timeline, curves, note=note, magnitudes=True, legend=False
    )


def _rows_with_weights(evidence: Evidence) -> np.ndarray:
    """Return the cycles, counted from 0, whose weights moved the mean."""
    overall = evidence.statistics.overall
    if overall["row_sums"].ndim < 2 or not len(rows := np.flatnonzero(overall["row_sum_spread"] > 0)):
        raise NoSuchFigure("The run has stored no row sums, since no cycle's weights have moved the mean.")
    return rows


def row_sums(evidence: Evidence) -> CurveChart:
    last = _rows_with_weights(evidence)[-1]
    sums = evidence.statistics.overall["row_sums"][last]
    shown = evenly_spaced(len(sums), _MOST_BARS)
    return CurveChart(
        name="row_sums",
        title=f"Row sums of the weights in cycle {last + 1:,}",
        note="Each member's weight in the analysis mean, times the number of members.",
        x=Scale(0.4, len(sums) + 0.6, "member", "whole number"),
        curves=[Curve("row sum", shown + 1, sums[shown], SKY, "bars" if len(shown) == len(sums) else "dots")],
        reference=1,
        legend=False,
    )


def row_sum_spread(evidence: Evidence) -> CurveChart:
    _rows_with_weights(evidence)
    timeline, title = evidence.timeline, "RMS of the row sums minus 1"
    spread = timeline.means(evidence.statistics.overall["row_sum_spread"], power=2)
    curves = [Curve("row sum spread", timeline.x, spread, BLUE)]
    note = "It is large where the analysis reaches far beyond the members."
    return _over_time("row_sum_spread", title, timeline, curves, note=note, magnitudes=True, legend=False)


# The charts of each kind of subject, in their order on the page. A new chart needs a place here.
OF_VARIABLE = (state_error, state_spread)
OF_SOURCE = (observed_series, rmse, innovation_ratio, rank_histogram, bias, crps, desroziers)
OF_FILTER = (
    inflation,
    degrees_of_freedom,
    log_likelihood,
    singular_values,
    effective_rank,
    row_sums,
    row_sum_spread,
)
