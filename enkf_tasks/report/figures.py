"""Charts of the statistics: for each source, for each variable, and for the filter as a whole."""

from collections.abc import Mapping

import numpy as np

from enkf_tasks.plan import Source
from enkf_tasks.report import LABELS
from enkf_tasks.report.charts import Chart, Mark, plot, with_units
from enkf_tasks.report.colours import BLACK, BLUE, GREY, ORANGE, PURPLE, SERIES, SKY, STAGES
from enkf_tasks.report.consistency import prior_spread, ratio_freedom
from enkf_tasks.report.evidence import Evidence
from enkf_tasks.report.pooling import chi_square_band
from enkf_tasks.report.samples import Samples, some_of
from enkf_tasks.report.scales import Scale, linear
from enkf_tasks.report.timeline import Timeline

Series = Mapping[str, np.ndarray]
_CYCLES_OF_A_RECORD = 365
_MOST_BARS = 200


def _by_stage(
    timeline: Timeline, series: Series, kind: str, weights: np.ndarray | float = 1.0, power: int = 1
) -> list[Mark]:
    return [
        timeline.line(series[f"{s}_{kind}"], STAGES[s], label, weights, power) for s, label in LABELS.items()
    ]


def error_and_spread(timeline: Timeline, series: Series, units: str, across: int) -> list[Chart]:
    errors, spreads = (_by_stage(timeline, series, f"state_{kind}", power=2) for kind in ("error", "spread"))
    # To compare the two, each chart has a line of the other.
    spread, error = (
        timeline.line(series[f"analysis_state_{kind}"], BLACK, f"analysis {kind}", power=2, kind="dashed")
        for kind in ("spread", "error")
    )
    x = timeline.scale(across)
    against = with_units("RMS error against the truth", units)
    charts = (
        plot(against, x, [*errors, spread], across, sizes=True) if "analysis_state_error" in series else []
    )
    return charts + plot(
        with_units("Spread of the ensemble", units), x, [*spreads, error], across, sizes=True
    )


def _ratio(timeline: Timeline, series: Series) -> list[Chart]:
    count = series["count"]
    with np.errstate(invalid="ignore", divide="ignore"):
        freedom = timeline.sums(count) ** 2 / timeline.sums(np.nan_to_num(count**2 / ratio_freedom(series)))
    low, high = chi_square_band(freedom)
    marks = [Mark("band", timeline.x, low, GREY, "expected, 95% of the time", high)]
    marks.append(timeline.line(series["innovation_ratio"], ORANGE, "ratio", count))
    note = "Squared innovations over their expected variance."
    return plot("Innovation ratio", timeline.scale(), marks, level=1, sizes=True, note=note)


def _ranks(series: Series) -> list[Chart]:
    if (ranks := series["rank_histogram"]).ndim < 2 or not (total := np.nansum(ranks)):
        return []
    bins = ranks.shape[1]
    x = Scale(
        -0.6, bins - 0.4, [(0, "lowest"), (bins - 1, "highest")], "rank of the observation among the members"
    )
    bars = Mark("bars", np.arange(bins), np.nansum(ranks, axis=0) * bins / total, SKY)
    note = "Flat is right. A U is too little spread or error, a dome too much, a slope a bias."
    return plot("Rank histogram of the forecast", x, [bars], level=1, note=note)


def _implied(timeline: Timeline, series: Series, units: str) -> list[Chart]:
    count = series["count"]
    if not np.isfinite(series["implied_observation_variance"]).any():
        return []

    def implied(whose: str, colour: str) -> Mark:
        variance = timeline.means(series[f"implied_{whose}_variance"], count)
        return Mark("line", timeline.x, np.sqrt(np.maximum(variance, 0)), colour, f"{whose} error")

    marks = [
        implied("observation", PURPLE),
        timeline.line(series["stated_error"], PURPLE, "as stated", count, 2, "dashed"),
        implied("forecast", ORANGE),
        timeline.line(prior_spread(series), ORANGE, "spread", count, 2, "dashed"),
    ]
    note = "After Desroziers et al. (2005). Each line should follow its dashes."
    return plot(
        with_units("Errors that the residuals imply", units), timeline.scale(), marks, sizes=True, note=note
    )


def _record(timeline: Timeline, samples: Samples, source: Source, units: str) -> list[Chart]:
    """For a source with one observation at a time."""
    recent = timeline.last(_CYCLES_OF_A_RECORD)
    parts = [samples.of(cycle) for cycle in range(timeline.cycles - recent.cycles + 1, timeline.cycles + 1)]
    own = [(part, row) for part in parts for row in np.flatnonzero(part["source"] == source.name)]

    def column(name: str) -> np.ndarray:
        return np.array([part[name][row] if name in part else np.nan for part, row in own])

    time, forecast, spread = column("time"), column("forecast"), column("forecast_spread")
    marks = [Mark("band", time, forecast - spread, ORANGE, "forecast ± spread", forecast + spread)]
    marks += [
        Mark("line", time, column(s), STAGES[s], LABELS[s]) for s in ("free_run", "forecast", "analysis")
    ]
    marks.append(Mark("dots", time, column("value"), BLACK, "observed"))
    note = f"The last {recent.cycles} cycles." * (recent.cycles < timeline.cycles)
    return plot(with_units("Observed and estimated", units), recent.scale(1), marks, 1, note=note)


def of_source(
    evidence: Evidence, timeline: Timeline, samples: Samples, source: Source
) -> tuple[list[Chart], str]:
    """With words on how the cycles are pooled."""
    series, units = evidence.of_source(source.name), evidence.units(source)
    if not (count := series["count"]).any():
        return [], ""
    charts = _record(timeline, samples, source, units) if count.max() == 1 else []
    timeline = timeline.for_counts(count)
    x, expected = timeline.scale(), np.hypot(series["stated_error"], prior_spread(series))
    misfits = _by_stage(timeline, series, "rmse", count, 2)
    misfits.append(timeline.line(expected, BLACK, "expected of the forecast", count, 2, "dashed"))
    charts += plot(with_units("RMS of observation minus estimate", units), x, misfits, sizes=True)
    charts += _ratio(timeline, series) + _ranks(series)
    biases, crps = (_by_stage(timeline, series, kind, count) for kind in ("bias", "crps"))
    charts += plot(with_units("Mean of observation minus estimate", units), x, biases, level=0)
    note = "Scores the whole ensemble, spread included. Lower is better."
    charts += plot(with_units("CRPS", units), x, crps, sizes=True, note=note)
    return charts + _implied(timeline, series, units), timeline.words


def _inflation(timeline: Timeline, overall: Series) -> list[Chart]:
    if not (overall["inflation_max"] != 1).any():
        return []
    marks = [timeline.line(overall["inflation"], BLUE, "mean over observed places")]
    if (overall["inflation_max"] > overall["inflation"] + 1e-9).any():
        marks.append(timeline.line(overall["inflation_max"], PURPLE, "largest"))
    return plot("Inflation factor", timeline.scale(), marks, level=1)


def _signal(evidence: Evidence, timeline: Timeline) -> list[Chart]:
    signal = {s.name: evidence.of_source(s.name) for s in evidence.plan.sources if evidence.assimilates(s)}
    each = {name: np.where(own["count"] > 0, own["signal_freedom"], 0) for name, own in signal.items()}
    each = {"all sources": np.sum(list(each.values()), axis=0)} if len(each) > len(SERIES) else each
    marks = [
        timeline.line(values, colour, name)
        for (name, values), colour in zip(each.items(), SERIES, strict=False)
    ]
    note = "How many independent numbers each analysis took from the observations."
    return plot("Degrees of freedom for signal", timeline.scale(), marks, sizes=True, note=note)


def _modes(timeline: Timeline, values: np.ndarray) -> list[Chart]:
    if values.ndim < 2 or values.shape[1] < 2 or not len(known := np.flatnonzero(values[:, 0] > 0)):
        return []
    modes = np.arange(1, values.shape[1] + 1)
    ends = dict(zip((known[0], known[-1]), (GREY, BLUE), strict=True))
    marks = [Mark("line", modes, values[row], colour, f"cycle {row + 1:,}") for row, colour in ends.items()]
    note = "Of the analysis. Their squares are shares of the variance."
    x = linear(0.5, len(modes) + 0.5, "direction", whole=True)
    charts = plot("Singular values of the ensemble", x, marks, sizes=True, note=note)
    with np.errstate(divide="ignore"):
        rank = timeline.line(1 / np.nansum(values**4, axis=1), BLUE)
    note = f"How many of its {len(modes)} directions the ensemble really uses."
    return charts + plot("Effective rank", timeline.scale(), [rank], sizes=True, note=note)


def _row_sums(overall: Series) -> list[Chart]:
    if (sums := overall["row_sums"]).ndim < 2 or not len(
        known := np.flatnonzero(overall["row_sum_spread"] > 0)
    ):
        return []
    shown = some_of(sums.shape[1], _MOST_BARS)
    bars = Mark("bars" if len(shown) == sums.shape[1] else "dots", shown + 1, sums[known[-1], shown], SKY)
    x = linear(0.4, sums.shape[1] + 0.6, "member", whole=True)
    note = "Each member's weight in the analysis mean, times the number of members."
    return plot(f"Row sums of the weights in cycle {known[-1] + 1:,}", x, [bars], level=1, note=note)


def of_filter(evidence: Evidence, timeline: Timeline) -> list[Chart]:
    overall, x = evidence.statistics.overall, timeline.scale()
    charts = _inflation(timeline, overall) + _signal(evidence, timeline)
    count = sum(evidence.of_source(s.name)["count"] for s in evidence.plan.sources if evidence.assimilates(s))
    if np.any(count):
        each = timeline.line(overall["log_likelihood"] / np.maximum(count, 1), BLUE, "", count)
        charts += plot(
            "Log-likelihood for each observation", x, [each], note="Of the innovations. Higher is better."
        )
    charts += _modes(timeline, overall["singular_values"]) + _row_sums(overall)
    if (overall["row_sum_spread"] > 0).any():
        spread = timeline.line(overall["row_sum_spread"], BLUE, power=2)
        note = "Large where the analysis reaches far beyond the members."
        charts += plot("RMS of the row sums minus 1", x, [spread], sizes=True, note=note)
    return charts
