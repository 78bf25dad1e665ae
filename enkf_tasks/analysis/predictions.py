"""What stored states predict for a cycle's observations, each taken to hold all through the cycle."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from enkf_tasks.ensemble.access import Access
from enkf_tasks.ensemble.direct import is_large
from enkf_tasks.ensemble.members import Ensemble
from enkf_tasks.grids.variable import Variable
from enkf_tasks.observations.operators import Operators
from enkf_tasks.observations.window import Window
from enkf_tasks.parallel import chunks, graph
from enkf_tasks.plan import MemberFile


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
