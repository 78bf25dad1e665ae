"""The background check, which leaves out observations that are too far from the forecast.

If most of a source is too far, either the source or the forecast is at fault. Leaving out a sound source
would lock the filter out for good, and letting in a bad one would ruin the state. So the source is let in
only if its values look like measurements, the misfit lasts, and no other source speaks for the forecast.
"""

import numpy as np

from enkf_tasks.analysis.context import Assimilation
from enkf_tasks.observations.positions import observed_levels, observed_positions
from enkf_tasks.observations.quality_control import find_far_from_the_rest, find_fill_values
from enkf_tasks.observations.window import Status, Window
from enkf_tasks.store.folder import CycleFolder
from enkf_tasks.store.reading import read_groups

# These names in weights.npz are part of the format of a results folder. They hold the sources that were
# mostly far and have not fitted since, and those that were assimilated in spite of that.
_DOUBTED, _LET_IN = "doubted", "let_in"
# For each source that was mostly far, these hold its name and its median far value. Usually they are absent.
_FAR_SOURCE, _FAR_VALUE = "far/source", "far/value"
# A source speaks for the forecast if its typical innovation is under this share of the far source's.
_CONTRADICTS = 1 / 3
# A lost forecast meets some observations by chance. So the misfit lasts while over this share stays far.
_STILL_FAR = 1 / 5


def _within_reach(assimilation: Assimilation, own: Window, other: Window) -> np.ndarray:
    """Mark the `other` observations that lie within the localisation radius of some of the `own`."""
    local, variables = assimilation.settings.localisation, assimilation.variables
    near = np.ones(len(other), bool)
    if not local:
        return near
    here, there = observed_positions(own, variables), observed_positions(other, variables)
    if local.radius and here.shape[1] and (located := np.isfinite(there).all(axis=1)).any():
        # This is imported late, so that a global analysis does not wait for scipy.spatial.
        from enkf_tasks.maths.neighbours import Neighbours

        neighbours = Neighbours(here, assimilation.places.periods, local.radius, local.taper)
        near[located] = neighbours.reaches(there[located])
    if reach := local.vertical_radius:
        levels, theirs = observed_levels(own, variables), observed_levels(other, variables)
        near &= ~((theirs < levels.min() - reach) | (theirs > levels.max() + reach))
    return near


def _testimony(
    assimilation: Assimilation,
    window: Window,
    innovation: np.ndarray,
    distance: np.ndarray,
    own: np.ndarray,
    others: list[np.ndarray],
) -> tuple[bool, bool]:
    """Return whether any other source speaks for the forecast, and whether any speaks against it.

    `own` are the rows of a source that is mostly far, and `others` those of each other source. Only
    observations of the same variable nearby can tell, since a forecast may be wrong in just one respect.
    """
    for_forecast = against_forecast = False
    for rows in others:
        if window.variable[rows[0]] != window.variable[own[0]]:
            continue
        if not len(rows := rows[_within_reach(assimilation, window.take(own), window.take(rows))]):
            continue
        # A user's operator has units of its own, so then the misfits are compared in standard deviations.
        misfit = innovation if window.direct[own[0]] and window.direct[rows[0]] else distance
        theirs, ours = np.median(np.abs(misfit[rows])), np.median(np.abs(misfit[own]))
        for_forecast |= theirs < _CONTRADICTS * ours
        against_forecast |= (
            np.median(distance[rows]) > assimilation.settings.outliers
            and np.median(misfit[rows]) * np.median(misfit[own]) > 0
            and ours > _CONTRADICTS * theirs
        )
    return bool(for_forecast), bool(against_forecast)


def screen(
    assimilation: Assimilation,
    previous: CycleFolder | None,
    window: Window,
    mean: np.ndarray,
    spread: np.ndarray,
) -> dict[str, np.ndarray]:
    """Return each observation's final `status`, and what the next cycle must know, under their stored names.

    `mean` and `spread` are the forecast's at the observations. `previous` is the last analysis, if any.
    """
    status, threshold = window.status.copy(), assimilation.settings.outliers
    if not assimilation.settings.traits.assimilates:
        status[status == Status.ASSIMILATED] = Status.VERIFIED
    if threshold is None:
        return {"status": status, _DOUBTED: np.array([], str), _LET_IN: np.array([], str)}
    doubted: set[str] = set()
    last: dict[str, float] = {}
    if previous:
        stored = read_groups(previous.statuses_and_places, (_DOUBTED, _FAR_SOURCE, _FAR_VALUE))
        doubted = set(stored[_DOUBTED].tolist())
        if _FAR_SOURCE in stored:
            last = dict(zip(stored[_FAR_SOURCE].tolist(), stored[_FAR_VALUE].tolist(), strict=True))

    innovation = window.value - mean
    distance = np.abs(innovation) / np.hypot(window.error, spread)
    far, candidates = distance > threshold, status == Status.ASSIMILATED
    status[candidates & far] = Status.OUTLIER

    # A fill value is no evidence for or against anything, so only the other rows are weighed.
    measured: dict[str, np.ndarray] = {}
    for source in map(str, np.unique(window.source[candidates])):
        rows = np.flatnonzero((window.source == source) & candidates)
        before = last.pop(source, np.nan)
        if 2 * np.count_nonzero(far[rows]) > len(rows):
            last[source] = float(np.quantile(window.value[rows[far[rows]]], 0.5, method="lower"))
            variable = next(each for each in assimilation.variables if each.name == window.variable[rows[0]])
            bounds = variable.bounds if window.direct[rows[0]] else ()
            rows = rows[~find_fill_values(window.value[rows], distance[rows], threshold, before, bounds)]
        if len(rows):
            measured[source] = rows
        else:
            doubted.discard(source)

    let_in = []
    for source, rows in measured.items():
        lasts = source in doubted
        doubted.discard(source)
        if (share := far[rows].mean()) <= 1 / 2:
            if lasts and share > _STILL_FAR:
                doubted.add(source)
            continue
        others = [each for name, each in measured.items() if name != source]
        for_forecast, against_forecast = _testimony(assimilation, window, innovation, distance, rows, others)
        if for_forecast:
            continue
        doubted.add(source)
        # A first analysis cannot know whether the misfit lasts. There, another source that shows it will do.
        if lasts or (against_forecast and not previous):
            status[rows[~find_far_from_the_rest(distance[rows], threshold)]] = Status.ASSIMILATED
            let_in.append(source)

    found = {"status": status, _DOUBTED: np.array(sorted(doubted), str), _LET_IN: np.array(let_in, str)}
    if last:
        found |= {_FAR_SOURCE: np.array(list(last), str), _FAR_VALUE: np.array(list(last.values()))}
    return found
