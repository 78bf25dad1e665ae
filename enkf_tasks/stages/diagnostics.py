"""Statistics of one cycle. The file that holds them also marks the cycle as finished."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from enkf_tasks.grids.variable import Variable
from enkf_tasks.maths import scores
from enkf_tasks.observations.window import Status, Window
from enkf_tasks.stages.statistics import (
    change_predictions,
    scored_rows,
    summarise_predictions,
    summarise_state,
)
from enkf_tasks.stages.update import Update
from enkf_tasks.storage.atomic import read_array, read_arrays, read_json
from enkf_tasks.storage.finishing import finish
from enkf_tasks.storage.folder import CycleFolder, EnsembleFolder


def screened_window(folder: CycleFolder) -> Window:
    """The cycle's observations as the analysis left them: synthetic values in, and outliers marked."""
    return replace(Window.read(folder.window, folder.synthetic), status=read_array(folder.weights, "status"))


def analysed_predictions(
    folder: CycleFolder, window: Window, variables: Sequence[Variable], update: Update
) -> np.ndarray:
    places, HA = update.weights.places, folder.forecast.read_predicted()
    members = HA.shape[1]
    return change_predictions(
        np.hstack([HA, read_array(folder.weights, "static")]) if update.static else HA,
        window,
        variables,
        places.local,
        lambda variable, A, locate: update.at(locate(places), members)(variable, A),
    )[:, :members]


def _survivors(ensemble: EnsembleFolder) -> np.ndarray:
    """Their predictions."""
    HA, lost = ensemble.read_predicted(), ensemble.failed()
    return np.delete(HA, np.array(lost) - 1, axis=1) if lost else HA


def observation_statistics(
    folder: CycleFolder, variables: Sequence[Variable], free_run: bool
) -> dict[str, np.ndarray]:
    window, update = screened_window(folder), Update.of(folder)
    sources = [str(source) for source in np.unique(window.source)]
    predictions = {
        "forecast": _survivors(folder.forecast),
        "analysis": analysed_predictions(folder, window, variables, update),
    }
    if free_run:
        predictions["free_run"] = _survivors(folder.free_run)
    found = {
        "source/source": np.array(sources, str),
        "observation/status": window.status,
        "observation/value": window.value,
    }
    for stage, HA in predictions.items():
        found |= summarise_predictions(stage, HA, window)

    y, forecast, analysis = window.value, found["observation/forecast"], found["observation/analysis"]
    weighed = read_arrays(folder.weights)
    spread = weighed.get("spread", found["observation/forecast_spread"] * update.settings.forecast_factor)
    counted = scored_rows(window)
    # Desroziers' estimates hold only for observations that the analysis has used.
    used = [rows & (window.status == Status.ASSIMILATED) for rows in counted]
    implied = np.array([scores.desroziers(y[rows], forecast[rows], analysis[rows]) for rows in used]).reshape(
        -1, 2
    )
    let_in = weighed["let_in"]
    by_source: dict[str, Sequence | np.ndarray] = {
        "count": [rows.sum() for rows in counted],
        "outliers": [
            np.sum((window.source == source) & (window.status == Status.OUTLIER)) for source in sources
        ],
        "forecast_at_fault": np.isin(sources, let_in),
        "stated_error": [scores.rms(window.error[rows]) for rows in counted],
        "innovation_ratio": [
            scores.innovation_ratio((y - forecast)[r], window.error[r], spread[r]) for r in counted
        ],
        "implied_observation_variance": implied[:, 0],
        "implied_forecast_variance": implied[:, 1],
    }
    found |= {f"source/{name}": np.array(values, float) for name, values in by_source.items()}

    factors = update.factor[update.weights.reached if len(update.weights.reached) else slice(None)]
    clipped = read_json(folder.updated)["clipped"]
    return found | {
        "cycle/inflation": factors.mean(),
        "cycle/inflation_max": factors.max(),
        "cycle/log_likelihood": weighed.get("log_likelihood", np.array(np.nan)),
        "cycle/failed_members": np.array(predictions["analysis"].shape[1] - predictions["forecast"].shape[1]),
        "variable/variable": np.array([v.name for v in variables if not v.is_noise], str),
        "variable/clipped": np.array([clipped[v.name] for v in variables if not v.is_noise], float),
    }


def diagnose(
    folder: CycleFolder,
    stages: Mapping[str, EnsembleFolder],
    found: Mapping[str, np.ndarray],
    variables: Sequence[Variable],
    members: int,
    twin: bool,
) -> None:
    """Add the moments and scores of each stage's members to what was `found`, and finish the cycle."""
    found = dict(found)
    for stage, ensemble in stages.items():
        found |= summarise_state(
            stage,
            ensemble.files(members),
            ensemble.moments,
            variables,
            folder.truth_file if twin else None,
            ensemble.failed(),
        )
    finish(folder.diagnostics, found)
