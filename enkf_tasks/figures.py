"""The report's figures, as functions of an opened run that return a matplotlib Figure.

    from enkf_tasks import figures, open_run

    figures.rank_histogram(open_run("results"), "stations").savefig("ranks.pdf")

They also work on a run that is not finished. `source` and `variable` may be left out if the run has only one.
`time` is the end of a cycle, as a number or a date. A figure that the run cannot have raises EnkfError.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeVar
from weakref import WeakKeyDictionary

from enkf_tasks.errors import EnkfError, suggest
from enkf_tasks.report import calibration, maps, predictions, series, stations, verification
from enkf_tasks.report.charts import FieldMap
from enkf_tasks.report.drawing import draw
from enkf_tasks.report.estimates import open_estimates
from enkf_tasks.report.evidence import Evidence
from enkf_tasks.report.wording import listed, quoted
from enkf_tasks.results import Run
from enkf_tasks.store.folder import RunFolder

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from enkf_tasks.grids.variable import Variable
    from enkf_tasks.plan import Source

__all__ = [
    "bias",
    "bias_by_lead",
    "crps",
    "crps_by_lead",
    "degrees_of_freedom",
    "desroziers",
    "effective_rank",
    "field_map",
    "hovmoller",
    "inflation",
    "innovation_ratio",
    "log_likelihood",
    "misfit_by_pass",
    "observation_map",
    "observed_series",
    "prediction",
    "prior_and_posterior",
    "profile",
    "rank_histogram",
    "rmse",
    "rmse_by_lead",
    "row_sum_spread",
    "row_sums",
    "singular_values",
    "state_error",
    "state_spread",
    "station_series",
    "time_series",
]

_Named = TypeVar("_Named")
# The statistics of a long run take seconds to read, and a user draws one figure after another.
_EVIDENCE: WeakKeyDictionary[Run, Evidence] = WeakKeyDictionary()
# By a variable's number of axes: what it is called, and the figures of its estimates.
_SHAPES = {
    0: ("is a single value", "`time_series`"),
    1: ("has one axis", "`hovmoller` or `profile`"),
    2: ("has two or more axes", "`field_map` or `observation_map`"),
}


def _evidence(run: Run) -> Evidence:
    if not isinstance(run, Run):
        raise EnkfError(f"A figure needs an opened run, as in open_run('results'), and was given {run!r}.")
    if run not in _EVIDENCE:
        folder = RunFolder(run.path)
        if not folder.read_plan().model:
            raise EnkfError(f"{run.path} holds one analysis, which has no figures. See {folder.summary}.")
        if not (cycles := run.diagnostics.sizes["time"]):
            raise EnkfError(f"No cycle in {run.path} was finished when it was opened. Open it again later.")
        _EVIDENCE[run] = Evidence.read(folder, range(1, cycles + 1))
    return _EVIDENCE[run]


def _chosen(kind: str, name: str | None, known: Mapping[str, _Named]) -> _Named:
    if not known:
        raise EnkfError(f"This figure is of a {kind}, and the run has none.")
    if name is None:
        if len(known) > 1:
            raise EnkfError(f"The run has more than one {kind}. Name one of {quoted(list(known))}.")
        (name,) = known
    if name not in known:
        raise EnkfError(f"The run has no {kind} '{name}'. {suggest(str(name), known)}")
    return known[name]


def _source(run: Run, name: str | None) -> tuple[Evidence, Source]:
    evidence = _evidence(run)
    return evidence, _chosen("source", name, {source.name: source for source in evidence.plan.sources})


def _variable(run: Run, name: str | None, dimensions: int | None = None) -> tuple[Evidence, Variable]:
    evidence = _evidence(run)
    variable = _chosen("variable", name, {each.name: each for each in evidence.variables})
    if dimensions not in (None, maps.dimensions(variable)):
        shape, suitable = _SHAPES[maps.dimensions(variable)]
        raise EnkfError(f"'{variable.name}' {shape}, so it has no such figure. Use {suitable}.")
    return evidence, variable


def _row(evidence: Evidence, time: Any) -> int:
    """Return the cycle, counted from 0, that ends at `time`. With no time, it is the last finished one."""
    if time is None:
        return evidence.cycles - 1
    clock, ends = evidence.plan.clock, evidence.timeline.ends[1:]
    try:
        # A time that was picked from `run.analysis.time` is an array with no dimensions.
        distances = abs(ends - clock.parse(str(getattr(time, "values", time))))
    except ValueError as error:
        raise EnkfError(f"time: {error}.") from None
    row = int(distances.argmin())
    if not distances[row] <= clock.tolerance:
        raise EnkfError(
            f"No finished cycle ends at {time}. They end from {clock.label(ends[0])} to"
            f" {clock.label(ends[-1])}, and the nearest ends at {clock.label(ends[row])}."
        )
    return row


def _quantity(charts: Mapping[str, FieldMap], quantity: str) -> FieldMap:
    if quantity not in maps.QUANTITIES:
        raise EnkfError(f"There is no quantity '{quantity}'. {suggest(str(quantity), charts)}")
    if quantity not in charts:
        others = listed([f"'{each}'" for each in charts], "or")
        which = "finished calibration" if quantity == "prior" else "twin experiment (`twin: true`)"
        raise EnkfError(f"Only a {which} has the quantity '{quantity}'. Use {others}.")
    return charts[quantity]


def state_error(run: Run, variable: str | None = None) -> Figure:
    """Draw each stage's RMS error against a twin's truth over time, with the analysis spread beside it."""
    return draw(series.state_error(*_variable(run, variable)))


def state_spread(run: Run, variable: str | None = None) -> Figure:
    """Draw each stage's ensemble spread over time, as the RMS over the variable's active cells."""
    return draw(series.state_spread(*_variable(run, variable)))


def field_map(run: Run, variable: str | None = None, quantity: str = "mean", *, time: Any = None) -> Figure:
    """Draw a map of the analysis at one time, by default the last, on the level that is nearest to zero.

    `quantity` is mean, spread or increment, or in a twin experiment also truth or error. A calibration shows
    its posterior, and has the quantity prior too.
    """
    evidence, own = _variable(run, variable, 2)
    row = _row(evidence, time)
    with open_estimates(evidence, range(row, row + 1), own.name) as estimates:
        raster = maps.raster_of(estimates, own, maps.FULL_DETAIL.pixels)
        return draw(_quantity(maps.field_maps(evidence, estimates, own, raster, [row]), quantity))


def observation_map(run: Run, variable: str | None = None, *, time: Any = None) -> Figure:
    """Draw the observations of one cycle, by default the last with any, coloured by their innovations."""
    evidence, own = _variable(run, variable, 2)
    row = maps.last_observed(evidence, own) if time is None else _row(evidence, time)
    with open_estimates(evidence, range(row, row + 1), own.name) as estimates:
        raster = maps.raster_of(estimates, own, maps.FULL_DETAIL.pixels)
        return draw(
            maps.observation_map(evidence, estimates, own, raster, [row], maps.FULL_DETAIL.observations)
        )


def hovmoller(run: Run, variable: str | None = None, quantity: str = "mean") -> Figure:
    """Draw a variable's one axis against time, for the last 300 cycles. See `field_map` for `quantity`."""
    evidence, own = _variable(run, variable, 1)
    with open_estimates(evidence, evidence.timeline.last(maps.RECENT_CYCLES).rows, own.name) as estimates:
        return draw(_quantity(maps.hovmollers(evidence, estimates, own, maps.FULL_DETAIL.points), quantity))


def profile(run: Run, variable: str | None = None, *, time: Any = None) -> Figure:
    """Draw the mean and the spread along a variable's one axis at one time, by default the last."""
    evidence, own = _variable(run, variable, 1)
    row = _row(evidence, time)
    with open_estimates(evidence, range(row, row + 1), own.name) as estimates:
        return draw(maps.profile(evidence, estimates, own, row, maps.FULL_DETAIL.points))


def time_series(run: Run, variable: str | None = None) -> Figure:
    """Draw the mean and the spread of a single value: over the last 300 cycles, or all for a parameter."""
    evidence, own = _variable(run, variable, 0)
    rows = None if own.is_parameter else evidence.timeline.last(maps.RECENT_CYCLES).rows
    with open_estimates(evidence, rows, own.name) as estimates:
        return draw(maps.time_series(evidence, estimates, own))


def observed_series(run: Run, source: str | None = None) -> Figure:
    """Draw the last cycles of a source with one observation in each, and the estimates of them."""
    return draw(series.observed_series(*_source(run, source)))


def station_series(run: Run, station: str | None = None, source: str | None = None) -> Figure:
    """Draw a named station's last observations over the ensemble's band, with the latest forecast's plume."""
    evidence = _evidence(run)
    records = evidence.stations
    own = records[
        records["station"] == _chosen("station", station, {n: n for n in records["station"].unique()})
    ]
    own = own[
        own["source"] == _chosen("source with that station", source, {n: n for n in own["source"].unique()})
    ]
    return draw(next(stations.station_charts(evidence, own)))


def prediction(run: Run, station: str | None = None, output: str | None = None) -> Figure:
    """Draw the members' band of one of the model's own outputs at a station, with any observations."""
    evidence = _evidence(run)
    pairs = predictions.predicted_stations(evidence)
    station = _chosen("predicted station", station, {name: name for _, name in pairs})
    output = _chosen("output with that station", output, {name: name for name, at in pairs if at == station})
    return draw(predictions.prediction(evidence, output, station))


def misfit_by_pass(run: Run) -> Figure:
    """Draw each source's misfit, in its stated errors, for the prior and after each pass of ES-MDA."""
    return draw(calibration.misfit_by_pass(_evidence(run)))


def prior_and_posterior(run: Run, variable: str | None = None) -> Figure:
    """Draw the histograms of a scalar parameter before and after a calibration."""
    evidence, own = _variable(run, variable, 0)
    if not own.is_parameter or not (charts := calibration.prior_and_posterior(evidence, [own])):
        raise EnkfError(
            "This figure is of a parameter in a finished run of `es` or `esmda`. Use `time_series`."
        )
    return draw(charts[0])


def crps_by_lead(run: Run, source: str | None = None) -> Figure:
    """Draw the CRPS of the extended forecasts, of persistence and of the free run against the lead time."""
    return draw(verification.crps_by_lead(*_source(run, source)))


def rmse_by_lead(run: Run, source: str | None = None) -> Figure:
    """Draw the RMS error of the same against the lead time, with the forecasts' spread beside it."""
    return draw(verification.rmse_by_lead(*_source(run, source)))


def bias_by_lead(run: Run, source: str | None = None) -> Figure:
    """Draw the mean of observation minus estimate for the same against the lead time."""
    return draw(verification.bias_by_lead(*_source(run, source)))


def rmse(run: Run, source: str | None = None) -> Figure:
    """Draw the RMS of observation minus ensemble mean over time, and what is expected of the forecast."""
    return draw(series.rmse(*_source(run, source)))


def bias(run: Run, source: str | None = None) -> Figure:
    """Draw the mean of observation minus ensemble mean over time, for each stage."""
    return draw(series.bias(*_source(run, source)))


def crps(run: Run, source: str | None = None) -> Figure:
    """Draw each stage's continuous ranked probability score over time."""
    return draw(series.crps(*_source(run, source)))


def innovation_ratio(run: Run, source: str | None = None) -> Figure:
    """Draw the squared innovations over their expected variance, with the 95% band of a sound filter."""
    return draw(series.innovation_ratio(*_source(run, source)))


def rank_histogram(run: Run, source: str | None = None) -> Figure:
    """Draw the rank histogram (Talagrand diagram) of the observations among the forecast members."""
    return draw(series.rank_histogram(*_source(run, source)))


def desroziers(run: Run, source: str | None = None) -> Figure:
    """Draw the observation and forecast errors that Desroziers et al. (2005) infer, and the assumed ones."""
    return draw(series.desroziers(*_source(run, source)))


def inflation(run: Run) -> Figure:
    """Draw the inflation factor over time: its mean over the observed places, and its largest value."""
    return draw(series.inflation(_evidence(run)))


def degrees_of_freedom(run: Run) -> Figure:
    """Draw each assimilated source's degrees of freedom for signal (DFS) over time."""
    return draw(series.degrees_of_freedom(_evidence(run)))


def log_likelihood(run: Run) -> Figure:
    """Draw the log-likelihood of each cycle's innovations, divided by their number."""
    return draw(series.log_likelihood(_evidence(run)))


def singular_values(run: Run) -> Figure:
    """Draw the singular values of the analysis anomalies in the first and in the last cycle."""
    return draw(series.singular_values(_evidence(run)))


def effective_rank(run: Run) -> Figure:
    """Draw over time how many directions the ensemble uses: 1 over the sum of its squared variance shares."""
    return draw(series.effective_rank(_evidence(run)))


def row_sums(run: Run) -> Figure:
    """Draw the row sums of the weights X5 in the last analysis, one for each member."""
    return draw(series.row_sums(_evidence(run)))


def row_sum_spread(run: Run) -> Figure:
    """Draw over time how far the row sums of X5 lie from 1, as an RMS."""
    return draw(series.row_sum_spread(_evidence(run)))
