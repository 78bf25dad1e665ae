"""A cycle's statistics at the observations: innovations, spreads, ranks and the Desroziers diagnostics."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from enkf_tasks.analysis.apply import Locator
from enkf_tasks.analysis.context import Assimilation
from enkf_tasks.analysis.filter import FilterWeights
from enkf_tasks.analysis.groups import not_fitted
from enkf_tasks.analysis.predictions import analysed_predictions, change_predictions
from enkf_tasks.grids.variable import Variable
from enkf_tasks.maths import scores
from enkf_tasks.maths.inflation import LARGEST
from enkf_tasks.maths.scores import scattered_indices
from enkf_tasks.maths.update import mix, spread
from enkf_tasks.observations.window import Status, Window
from enkf_tasks.plan import EnsembleRun
from enkf_tasks.store.folder import CycleFolder, EnsembleFolder
from enkf_tasks.store.reading import read_array, read_groups, read_json
from enkf_tasks.store.weights import Weights

_MOST_RANK_BINS = 21
# Statistics are taken from a sample where there are more values than these.
_MOST_WEIGHTS, _MOST_PREDICTIONS = 2**15, 2**19
# The central bands whose coverage is scored, by the name of the statistic.
BANDS = {"coverage_50": 0.5, "coverage_90": 0.9}
_BY_SOURCE = (
    *("count", "outliers", "forecast_at_fault", "stated_error", "prior_spread", "posterior_spread"),
    *("innovation_ratio", "ratio_freedom", "signal_freedom"),
    *("implied_observation_variance", "implied_forecast_variance"),
)


def screened_window(folder: CycleFolder) -> Window:
    """Return the cycle's observations with their synthetic values, and with the outliers marked."""
    return replace(
        Window.read(folder.window, folder.synthetic), status=read_array(folder.statuses_and_places, "status")
    )


def _with_and_without_inflation(
    HA: np.ndarray, window: Window, update: FilterWeights, assimilation: Assimilation, threads: int
) -> np.ndarray:
    """Return the analysed predictions (2, m, N), with inflation and without it.

    Both are made together, so that the weights are interpolated only once.
    """

    def both(variable: Variable, A: np.ndarray, locate: Locator) -> np.ndarray:
        weights_for = update.at(locate(update.places))
        # A variable that is marked as noise gets the weights, but no inflation.
        uninflated = replace(variable, is_noise=True, least_spread=0.0)
        return np.stack([A @ weights_for(variable), A @ weights_for(uninflated)])

    return change_predictions(HA, window, assimilation, update.places.local, both, threads, (2,))


def _analysed(
    folder: CycleFolder, HA: np.ndarray, window: Window, update: FilterWeights, assimilation: Assimilation
) -> tuple[np.ndarray, np.ndarray]:
    """Return the analysed predictions, and the variance that the Kalman filter would leave in them.

    That variance is NaN for the schemes whose members do not show it.
    """
    settings = assimilation.settings
    variance_of = settings.traits.posterior_variance if settings.updates_cycles else None
    threads = assimilation.access.threads
    if variance_of and update.settings.method != "none":
        analysis, plain = _with_and_without_inflation(HA, window, update, assimilation, threads)
    else:
        analysis = plain = analysed_predictions(folder, HA, window, update, assimilation, threads)
    if not variance_of:
        return analysis, np.full(len(HA), np.nan)
    return analysis, variance_of(plain, mix(HA, update.weights.shared)) * update.settings.forecast_factor**2


def _survivors(ensemble: EnsembleFolder, HA: np.ndarray) -> np.ndarray:
    """Return the predictions HA without the columns of the members that failed."""
    lost = ensemble.failed()
    return np.delete(HA, np.array(lost) - 1, axis=1) if lost else HA


def _rank_histograms(
    HA: np.ndarray,
    window: Window,
    counted: Sequence[np.ndarray],
    members: int,
    generator: np.random.Generator,
) -> np.ndarray:
    """Return the forecast's rank histogram for each source, as an array (sources, bins)."""
    bins = min(members + 1, _MOST_RANK_BINS)
    samples = (sampled(rows, members) for rows in counted)
    ranked = (scores.rank_bins(window.value[r], HA[r], window.error[r], bins, generator) for r in samples)
    return np.array([np.bincount(each, minlength=bins) for each in ranked], float).reshape(-1, bins)


def _inflation_statistics(update: FilterWeights) -> dict[str, np.ndarray]:
    factors = update.factor[update.weights.reached if len(update.weights.reached) else slice(None)]
    limited = scores.mean(factors > LARGEST * (1 - 1e-9)) if update.settings.method == "auto" else 0.0
    return {
        "cycle/inflation": factors.mean(),
        "cycle/inflation_max": factors.max(),
        "cycle/inflation_at_limit": np.array(limited),
    }


def observation_statistics(
    folder: CycleFolder, assimilation: Assimilation, controls: Sequence[EnsembleRun]
) -> dict[str, np.ndarray]:
    """Return a cycle's statistics under their stored names.

    `controls` are the ensemble runs that no analysis changes, such as the free run.
    """
    variables, generator = assimilation.variables, assimilation.stream("ranks", int(folder.path.name))
    correlated = {source.name for source in assimilation.sources if source.correlation}
    screening = read_groups(folder.statuses_and_places, ("status", "spread", "let_in", "log_likelihood"))
    window = replace(Window.read(folder.window, folder.synthetic), status=screening["status"])
    HA = folder.forecast.read_predicted()
    update = FilterWeights.of(assimilation, folder, HA.shape[1])
    sources, counted, members = source_names(window), scored_rows(window), HA.shape[1]
    analysed, posterior_variance = _analysed(folder, HA, window, update, assimilation)
    predictions = {"forecast": (alive := _survivors(folder.forecast, HA)), "analysis": analysed}
    for control in controls:
        ensemble = folder.ensemble(control.name)
        predictions[control.name] = _survivors(ensemble, ensemble.read_predicted())
    found = {
        "source/source": np.array(sources, str),
        "observation/status": window.status,
        "observation/value": window.value,
    }
    if window.relative.any():
        found["observation/error"] = window.error
    for stage, each in predictions.items():
        found |= summarise_predictions(stage, each, window, counted)

    y, forecast, analysis = window.value, found["observation/forecast"], found["observation/analysis"]
    error = window.error
    prior = screening.get("spread", found["observation/forecast_spread"] * update.settings.forecast_factor)
    assimilated, outlier = (window.status == int(each) for each in (Status.ASSIMILATED, Status.OUTLIER))
    forecast_at_fault = screening["let_in"].tolist()
    if update.weights.groups:
        # The analysis does not draw the predictions of these sources towards their own observations.
        others = not_fitted(assimilation.settings, assimilation.sources, variables)
        assimilated &= ~np.isin(window.source, list(others))

    def of_source(source: str, rows: np.ndarray) -> dict[str, float]:
        # Desroziers' estimates hold only for observations that the analysis has used.
        used, some, count = rows & assimilated, sampled(rows, members), int(np.count_nonzero(rows))
        anomalies = (alive[some] - forecast[some, None]) * update.settings.forecast_factor
        changed = used & (not assimilation.settings.deferred)
        implied = scores.desroziers(y[changed], forecast[changed], analysis[changed])
        signal = np.minimum(posterior_variance[used] / error[used] ** 2, 1).sum()
        return {
            "count": count,
            "outliers": np.count_nonzero(window.source[outlier] == source),
            "forecast_at_fault": source in forecast_at_fault,
            "stated_error": scores.rms(error[rows]),
            "prior_spread": scores.rms(prior[rows]),
            "posterior_spread": scores.mean(posterior_variance[used]) ** 0.5,
            "innovation_ratio": scores.innovation_ratio((y - forecast)[rows], error[rows], prior[rows]),
            "ratio_freedom": scores.ratio_freedom(anomalies, error[some], prior[some], count),
            "implied_observation_variance": implied[0],
            "implied_forecast_variance": implied[1],
            "signal_freedom": np.nan if source in correlated and used.any() else signal,
        }

    by_source = [of_source(*each) for each in zip(sources, counted, strict=True)]
    found |= {f"source/{name}": np.array([each[name] for each in by_source], float) for name in _BY_SOURCE}
    if members > 1:
        found["rank/rank_histogram"] = _rank_histograms(alive, window, counted, members, generator)
        found |= row_sums(update.weights, members)

    clipped = read_json(folder.update_counts)["clipped"]
    return (
        found
        | _inflation_statistics(update)
        | {
            "cycle/log_likelihood": screening.get("log_likelihood", np.array(np.nan)),
            "cycle/failed_members": np.array(members - alive.shape[1]),
            "variable/variable": np.array([v.name for v in variables if not v.is_noise], str),
            "variable/clipped": np.array([clipped[v.name] for v in variables if not v.is_noise], float),
        }
    )


def sampled(rows: np.ndarray, members: int) -> np.ndarray:
    """Return the indices at which `rows` is true, or a sample of them if sorting all would take long."""
    numbers = np.flatnonzero(rows)
    return numbers[scattered_indices(len(numbers), max(_MOST_PREDICTIONS // members, 1000))]


def row_sums(weights: Weights, members: int) -> dict[str, np.ndarray]:
    """Return statistics of the row sums of X5, which are N times each member's weight in the analysis mean.

    They are each member's mean over the places, and the RMS difference from 1.
    """
    rows = scattered_indices(len(weights.reached), max(_MOST_WEIGHTS // members**2, 1))
    sums = weights.x5(rows).sum(axis=-1) if len(rows) else np.ones((1, members))
    return {"member/row_sums": sums.mean(axis=0), "cycle/row_sum_spread": np.array(scores.rms(sums - 1))}


def summarise_predictions(
    stage: str, HA: np.ndarray, window: Window, counted: Sequence[np.ndarray] | None = None
) -> dict[str, np.ndarray]:
    """Return each observation's estimate and spread, and each source's scores over its `scored_rows`."""
    mean, deviation, misfits = HA.mean(axis=1), spread(HA), []
    for rows in scored_rows(window) if counted is None else counted:
        some = sampled(rows, HA.shape[1])
        crps = scores.mean(scores.crps(window.value[some], HA[some]))
        misfits.append(scores.misfit(window.value[rows], mean[rows], deviation[rows]) | {"crps": crps})
        # Only observations that no analysis has seen can tell whether every stage's bands hold.
        if (window.status[some] == int(Status.VERIFIED)).any():
            held = scores.coverage(window.value[some], HA[some], window.error[some], list(BANDS.values()))
            misfits[-1] |= dict(zip(BANDS, held, strict=True))
    by_source = {
        f"source/{stage}_{name}": np.array([each.get(name, np.nan) for each in misfits])
        for name in ("bias", "rmse", "spread", "crps", *BANDS)
        if name not in BANDS or any(name in each for each in misfits)
    }
    return {f"observation/{stage}": mean, f"observation/{stage}_spread": deviation, **by_source}


def source_names(window: Window) -> list[str]:
    """Return the sorted names of the sources.

    A source's rows mostly lie together, so only the first row of each stretch is looked at.
    """
    source = window.source
    return sorted({*source[:1].tolist(), *source[1:][source[1:] != source[:-1]].tolist()})


def scored_rows(window: Window) -> list[np.ndarray]:
    """Return a mask of the assimilated and the withheld observations for each source, in order of name."""
    counted = window.status <= int(Status.VERIFIED)
    return [counted & (window.source == source) for source in source_names(window)]
