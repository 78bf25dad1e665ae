"""The predicted observations HA: those of stored states, and those that follow from an update."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate

import numpy as np

from enkf_tasks.analysis.apply import Locator
from enkf_tasks.analysis.context import Assimilation
from enkf_tasks.analysis.filter import FilterWeights
from enkf_tasks.ensemble.contiguous import is_large
from enkf_tasks.ensemble.members import Access, Ensemble
from enkf_tasks.grids.interpolation import Stencil
from enkf_tasks.grids.places import Places
from enkf_tasks.grids.variable import Variable
from enkf_tasks.observations.operators import Operators
from enkf_tasks.observations.positions import observed_levels
from enkf_tasks.observations.window import Window
from enkf_tasks.parallel import chunks, graph
from enkf_tasks.plan import MemberFile
from enkf_tasks.store.folder import CycleFolder
from enkf_tasks.store.reading import read_array


def _interpolate_members(
    files: Sequence[MemberFile], variable: Variable, index: np.ndarray, weight: np.ndarray, access: Access
) -> np.ndarray:
    """Return the predictions (N, m) from each observation's corner cells and weights, both (m, corners).

    The members are read one at a time, and only the parts of a file that hold a corner are read.
    """
    # A masked corner has no weight, but its NaN would still spread.
    index = np.where(weight > 0, index, np.take_along_axis(index, weight.argmax(axis=1)[:, None], axis=1))
    # Observations are taken in the order of the file, so that successive corners lie close in memory.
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

    def transpose(first: int) -> None:
        by_row[order[first : first + step]] = found[:, first : first + step].T

    graph.run_tasks(transpose, range(0, len(order), step), access.threads)
    return by_row.T


def predict_stored(
    files: Sequence[MemberFile],
    window: Window,
    operators: Operators,
    times: np.ndarray,
    access: Access,
    with_parameters: Sequence[MemberFile] = (),
) -> np.ndarray:
    """Return the predictions (N, m) of stored states, each of which is taken to hold all through the cycle.

    A few states are read at a time. Their parameters are the mean of those in the files `with_parameters`.
    """
    needed, predicted, parameters = operators.needs(window), [], {}
    if window.direct[window.usable].all() and all(v.is_state and is_large(v.grid.size) for v in needed):
        found = np.empty((sum(file.count for file in files), len(window)), order="F")
        found[:, ~window.usable] = np.nan
        for variable in needed:
            rows = np.flatnonzero(window.usable & (window.variable == variable.name))
            own = _interpolate_members(files, variable, window.index[rows], window.weight[rows], access)
            if len(rows) == len(window):
                return own
            found[:, rows] = own
        return found
    if needed_parameters := [variable for variable in needed if not variable.is_state]:
        with Ensemble(with_parameters) as ensemble:
            each = [range(member, member + 1) for member in range(1, ensemble.size + 1)]
            parameters = {
                v.name: sum(ensemble.read(v, members=one) for one in each) / len(each)
                for v in needed_parameters
            }
    with Ensemble(files, access=access) as ensemble:
        for group in chunks.member_groups(range(1, ensemble.size + 1), 1 + sum(v.grid.size for v in needed)):
            state = {v.name: ensemble.read(v, members=group) for v in needed if v.is_state}
            state |= {name: np.repeat(mean, len(group), axis=0) for name, mean in parameters.items()}
            predicted.append(operators.predict(window, times, [state] * len(times), len(group)))
    return np.concatenate(predicted)


def change_predictions(
    HA: np.ndarray,
    window: Window,
    assimilation: Assimilation,
    local: bool,
    change: Callable[[Variable, np.ndarray, Locator], np.ndarray],
    threads: int,
    versions: tuple[int, ...] = (),
) -> np.ndarray:
    """Return the predictions HA (m, N) after a `change`, as if they were state values at the observations.

    `change` is given a variable, its predictions as columns of one cell each, and a function that finds those
    columns among the places. Only a direct observation has its variable's transform and bounds, because a
    user's operator has other units. If `change` makes several `versions` at once, it returns them along
    leading axes, and so does this function.
    """
    changed, members = np.empty((*versions, *HA.shape), HA.dtype), HA.shape[1]
    changed[...] = HA
    size = max(1, chunks.BATCH_VALUES // (members**2 if local else 8 * members))
    variables, outputs = assimilation.variables, [each.name for each in assimilation.sources if each.output]
    of_output = np.isin(window.source, outputs) if outputs else np.zeros(len(window), bool)
    biased = [each.name for each in assimilation.sources if each.bias]
    # A prediction that includes a bias may lie beyond its variable's bounds.
    plain = window.direct & ~np.isin(window.source, biased) if biased else window.direct
    on_level = np.isfinite(observed_levels(window, variables))

    def change_batch(treated: Variable, rows: np.ndarray) -> None:
        def locate(places: Places) -> Stencil:
            return places.between(treated.grid, window.index[rows], window.weight[rows], on_level[rows])

        A, restore = treated.anamorphosis(HA[rows, None])
        new = restore(change(treated, A, locate))
        changed[..., rows, :] = treated.clip(new[..., 0, :])

    for variable, direct, output in itertools.product(variables, (True, False), {False, bool(outputs)}):
        alike = (window.variable == variable.name) & (plain == direct) & (of_output == output)
        chosen = np.flatnonzero(window.usable & alike)
        if not len(chosen):
            continue
        # Neighbours share their places, so each batch reads few weights.
        column = variable.grid.columns_of(window.index[chosen, 0])
        chosen = chosen[np.argsort(column, kind="stable")]
        # A function of a parameter is not guarded as the parameter is, and not inflated either.
        treated = (
            variable if direct else replace(variable, bounds=(None, None), transform=None, least_spread=0.0)
        )
        # The variable only places a model's output, which does not belong to its group.
        treated = replace(treated, name="") if output else treated
        batches = [chosen[first : first + size] for first in range(0, len(chosen), size)]
        graph.run_tasks(partial(change_batch, treated), batches, threads)
    return changed


def analysed_predictions(
    folder: CycleFolder,
    HA: np.ndarray,
    window: Window,
    update: FilterWeights,
    assimilation: Assimilation,
    threads: int,
) -> np.ndarray:
    """Return the forecast's predictions HA (m, N) after the same update as the state had."""
    members, places = HA.shape[1], update.places
    if update.static:
        HA = np.hstack([HA, read_array(folder.statuses_and_places, "static")])

    def analysed(variable: Variable, A: np.ndarray, locate: Locator) -> np.ndarray:
        return A @ update.at(locate(places))(variable)

    return change_predictions(HA, window, assimilation, places.local, analysed, threads)[:, :members]
