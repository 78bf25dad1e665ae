"""What stored states predict for a cycle's observations, each taken to hold all through the cycle."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate

import numpy as np

from enkf_tasks.analysis.apply import Locator
from enkf_tasks.analysis.filter import FilterWeights
from enkf_tasks.ensemble.access import Access
from enkf_tasks.ensemble.direct import is_large
from enkf_tasks.ensemble.members import Ensemble
from enkf_tasks.grids.interpolation import Stencil
from enkf_tasks.grids.places import Places
from enkf_tasks.grids.variable import Variable
from enkf_tasks.observations.operators import Operators
from enkf_tasks.observations.positions import observed_levels
from enkf_tasks.observations.window import Window
from enkf_tasks.parallel import chunks, graph
from enkf_tasks.plan import MemberFile
from enkf_tasks.store.atomic import read_array
from enkf_tasks.store.folder import CycleFolder


def _interpolated(
    files: Sequence[MemberFile], variable: Variable, index: np.ndarray, weight: np.ndarray, access: Access
) -> np.ndarray:
    """(N, m) from the corners (m, corners), reading only what holds some, a member at a time."""
    # A dry corner has no weight, but its NaN would still spread.
    index = np.where(weight > 0, index, np.take_along_axis(index, weight.argmax(axis=1)[:, None], axis=1))
    # In the order of the file, corners are found near the last ones.
    order = np.argsort(index[:, 0])
    cells, corners = np.unique(index[order], return_inverse=True)
    corners, weight = corners.reshape(index.shape), weight[order]
    firsts = [0, *accumulate(file.count for file in files)]
    found = np.empty((firsts[-1], len(index)))

    def predict(number: int) -> None:
        with Ensemble([files[number]], access=access) as ensemble:
            for member in range(ensemble.size):
                values = ensemble.take(variable, member + 1, cells).take(corners, mode="wrap")
                np.einsum("ij,ij->i", values, weight, out=found[firsts[number] + member])

    graph.run_tasks(predict, range(len(files)), access.threads)
    # The analysis wants each observation's members side by side.
    by_row, step = np.empty(found.shape[::-1]), chunks.CHUNK_VALUES // (8 * len(found)) + 1

    def turn(first: int) -> None:
        by_row[order[first : first + step]] = found[:, first : first + step].T

    graph.run_tasks(turn, range(0, len(order), step), access.threads)
    return by_row.T


def predict_stored(
    files: Sequence[MemberFile],
    window: Window,
    operators: Operators,
    times: np.ndarray,
    access: Access,
    with_parameters: Sequence[MemberFile] = (),
) -> np.ndarray:
    """(N, m), reading a few states at a time. Their parameters are the mean of those `with_parameters`."""
    needed, predicted, parameters = operators.needs(window), [], {}
    if window.direct[window.usable].all() and all(v.is_state and is_large(v.grid.size) for v in needed):
        found = np.empty((sum(file.count for file in files), len(window)), order="F")
        found[:, ~window.usable] = np.nan
        for variable in needed:
            rows = np.flatnonzero(window.usable & (window.variable == variable.name))
            own = _interpolated(files, variable, window.index[rows], window.weight[rows], access)
            if len(rows) == len(window):
                return own
            found[:, rows] = own
        return found
    if wanted := [variable for variable in needed if not variable.is_state]:
        with Ensemble(with_parameters) as ensemble:
            each = [range(member, member + 1) for member in range(1, ensemble.size + 1)]
            parameters = {
                v.name: sum(ensemble.read(v, members=one) for one in each) / len(each) for v in wanted
            }
    with Ensemble(files, access=access) as ensemble:
        for group in chunks.member_groups(range(1, ensemble.size + 1), 1 + sum(v.grid.size for v in needed)):
            state = {v.name: ensemble.read(v, members=group) for v in needed if v.is_state}
            state |= {name: np.repeat(mean, len(group), axis=0) for name, mean in parameters.items()}
            predictor = operators.predictor(window, times, len(group))
            for step in range(len(times)):
                predictor.see(step, state)
            predicted.append(predictor.predicted)
    return np.concatenate(predicted)


def change_predictions(
    HA: np.ndarray,
    window: Window,
    variables: Sequence[Variable],
    local: bool,
    change: Callable[[Variable, np.ndarray, Locator], np.ndarray],
    threads: int,
    versions: tuple[int, ...] = (),
) -> np.ndarray:
    """Predicted observations (m, N), treated as part of the state that lies where the observations do.

    `change` gets each observation as a column of one cell, and a function that finds those among places.
    Only a direct observation has its variable's transform and bounds: a user's function has other units.
    If it makes several `versions` at once, it returns them along leading axes, and so does this function.
    """
    changed, members = np.empty((*versions, *HA.shape), HA.dtype), HA.shape[1]
    changed[...] = HA
    size = max(1, chunks.BATCH_VALUES // (members**2 if local else 8 * members))
    on_level = np.isfinite(observed_levels(window, variables))

    def some(treated: Variable, rows: np.ndarray) -> None:
        def locate(places: Places) -> Stencil:
            return places.between(treated.grid, window.index[rows], window.weight[rows], on_level[rows])

        A, restore = treated.anamorphosis(HA[rows, None])
        new = restore(change(treated, A, locate))
        changed[..., rows, :] = treated.clip(new[..., 0, :])

    for variable, direct in itertools.product(variables, (True, False)):
        chosen = np.flatnonzero(
            window.usable & (window.variable == variable.name) & (window.direct == direct)
        )
        if not len(chosen):
            continue
        # Neighbours share their places, so each batch reads few.
        column = variable.grid.columns_of(window.index[chosen, 0])
        chosen = chosen[np.argsort(column, kind="stable")]
        # A function of a parameter is not guarded as the parameter is, and not inflated either.
        treated = (
            variable if direct else replace(variable, bounds=(None, None), transform=None, least_spread=0.0)
        )
        batches = [chosen[first : first + size] for first in range(0, len(chosen), size)]
        graph.run_tasks(partial(some, treated), batches, threads)
    return changed


def analysed_predictions(
    folder: CycleFolder,
    HA: np.ndarray,
    window: Window,
    update: FilterWeights,
    variables: Sequence[Variable],
    threads: int,
) -> np.ndarray:
    """Return the forecast's predictions HA (m, N) after the update that the state had."""
    members, places = HA.shape[1], update.places
    if update.static:
        HA = np.hstack([HA, read_array(folder.weights, "static")])

    def analysed(variable: Variable, A: np.ndarray, locate: Locator) -> np.ndarray:
        return A @ update.at(locate(places))(variable)

    return change_predictions(HA, window, variables, places.local, analysed, threads)[:, :members]
