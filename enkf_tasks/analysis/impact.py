"""The impact of one cycle's observations on the next cycle's forecast, as that cycle's observations judge it.

It is stored among the later cycle's statistics. `keep` drops the files that it needs only after those exist.
"""

from dataclasses import replace

import numpy as np

from enkf_tasks.analysis.context import Assimilation
from enkf_tasks.analysis.filter import FilterWeights
from enkf_tasks.analysis.innovation_statistics import screened_window
from enkf_tasks.analysis.predictions import analysed_predictions
from enkf_tasks.maths.gain import whitening_matrix
from enkf_tasks.maths.impact import impacts, tapered_impacts
from enkf_tasks.maths.update import anomalies, spread
from enkf_tasks.observations.window import Status, Window
from enkf_tasks.parallel import chunks
from enkf_tasks.plan import Impact, Inflation
from enkf_tasks.store.folder import UNANALYSED, CycleFolder, parse_batch
from enkf_tasks.store.reading import read_groups


def _survivors(folder: CycleFolder, HA: np.ndarray) -> np.ndarray:
    """Return the columns of the members whose forecast in this cycle did not fail."""
    return np.delete(HA, np.array(folder.forecast.failed(), int) - 1, axis=1)


def _read_unanalysed(folder: CycleFolder) -> np.ndarray | None:
    """Return the predictions (m, N) of the forecast that had no analysis, or None if it was not made."""
    paths = folder.forecast.path.glob("predicted_*.npz")
    ordered = sorted(paths, key=lambda path: parse_batch(path.stem.removeprefix("predicted_"))[0])
    stored = [read_groups(path, (UNANALYSED,)) for path in ordered]
    return np.concatenate([each[UNANALYSED] for each in stored]).T if all(stored) else None


def _analysed_anomalies(
    folder: CycleFolder, HA: np.ndarray, window: Window, assimilation: Assimilation
) -> np.ndarray:
    """Return Ya (m, N), such that its product with the next forecast's anomalies holds no inflation.

    Inflation after the analysis is no part of the gain. The forecast carries it, so Ya is divided by it.
    """
    update, threads = FilterWeights.of(assimilation, folder, HA.shape[1]), assimilation.access.threads
    inflated = analysed_predictions(folder, HA, window, update, assimilation, threads)
    if update.settings.method == "none" or update.settings.apply_to == "forecast":
        return inflated
    bare = replace(update, factor=np.ones_like(update.factor), settings=Inflation("none"))
    plain = analysed_predictions(folder, HA, window, bare, assimilation, threads)
    after = spread(inflated)
    return anomalies(plain) * np.divide(spread(plain), after, np.ones_like(after), where=after > 0)[:, None]


def _over_errors(Ya: np.ndarray, window: Window, assimilation: Assimilation) -> np.ndarray:
    """Return R^-1 Ya (m, N) for assimilated observations."""
    scaled, errors = Ya / window.error[:, None], assimilation.errors(window)
    for rows in errors.groups() if errors else ():
        W = whitening_matrix(errors.matrix(rows))
        scaled[rows] = W.T @ (W @ scaled[rows])
    return scaled / window.error[:, None]


def _localised(
    pulls: np.ndarray, Xf: np.ndarray, e: np.ndarray, used: Window, judges: Window, assimilation: Assimilation
) -> np.ndarray:
    """Return the impacts, with the analysis' taper between the `used` observations and their `judges`."""
    # This is imported late, so that a global analysis does not wait for scipy.spatial.
    from enkf_tasks.analysis.localisation import LocalObservations

    settings, variables, places = (
        assimilation.settings.localisation,
        assimilation.variables,
        assimilation.places,
    )
    assert settings
    near, others = (
        LocalObservations(w, variables, assimilation.sources, places, settings) for w in (used, judges)
    )
    found = np.zeros(len(used))
    for own, rows, taper in near.reaching(others, chunks.BATCH_VALUES // Xf.shape[1]):
        found += tapered_impacts(pulls, Xf[own], e[own], rows, taper)
    return found


def impact_statistics(
    before: CycleFolder, folder: CycleFolder, assimilation: Assimilation, settings: Impact
) -> dict[str, np.ndarray]:
    """Return the impact of the observations of the cycle `before`, under its stored names.

    `rows` are the assimilated ones in that cycle's window, and `change` is what each did to the sum of the
    squared errors. `squares` has that sum with the analysis and without it, over `count` observations. With
    none of those, nothing is returned.
    """
    window, later = screened_window(before), screened_window(folder)
    scored = (later.status <= int(Status.VERIFIED)) & np.isin(later.source, settings.against)
    rows = np.flatnonzero(window.status == int(Status.ASSIMILATED))
    if not (len(rows) and scored.any()) or (unanalysed := _read_unanalysed(folder)) is None:
        return {}
    used, judges, HA = window.take(rows), later.take(scored), before.forecast.read_predicted()[rows]
    Ya = anomalies(_survivors(folder, _analysed_anomalies(before, HA, used, assimilation)))
    innovations = used.value - _survivors(before, HA).mean(axis=1)
    pulls = _over_errors(Ya, used, assimilation) * (innovations / (Ya.shape[1] - 1))[:, None]
    forecast = _survivors(folder, folder.forecast.read_predicted()[scored])
    unanalysed = _survivors(folder, unanalysed[scored])
    if not (alive := np.isfinite(unanalysed).all(axis=0)).any():
        return {}
    with_it = (forecast.mean(axis=1) - judges.value) / judges.error
    without = (unanalysed[:, alive].mean(axis=1) - judges.value) / judges.error
    Xf, e = anomalies(forecast) / judges.error[:, None], with_it + without
    local = assimilation.places.local
    change = _localised(pulls, Xf, e, used, judges, assimilation) if local else impacts(pulls, Xf, e)
    return {
        "impact/rows": rows,
        "impact/change": change,
        "impact/squares": np.array([with_it @ with_it, without @ without]),
        "impact/count": np.array(len(e)),
    }
