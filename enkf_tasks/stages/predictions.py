"""What stored states predict for a cycle's observations, each taken to hold all through the cycle."""

import math
from collections.abc import Sequence

import numpy as np

from enkf_tasks.grids.variable import Variable
from enkf_tasks.observations.operator import Operators
from enkf_tasks.observations.window import Window
from enkf_tasks.settings import MemberFile
from enkf_tasks.storage import blocks
from enkf_tasks.storage.direct import Access, current_access, is_large
from enkf_tasks.storage.members import Ensemble


def _interpolated(
    files: Sequence[MemberFile], variable: Variable, index: np.ndarray, weight: np.ndarray, access: Access
) -> np.ndarray:
    """(N, m) from the corners (m, corners), reading only the blocks that hold some, a member at a time."""
    # A dry corner has no weight, but its NaN would still spread.
    index = np.where(weight > 0, index, np.take_along_axis(index, weight.argmax(axis=1)[:, None], axis=1))
    grid, (cells, corners) = variable.grid, np.unique(index, return_inverse=True)
    corners, wanted, first = corners.reshape(index.shape), [], 0
    for block in blocks.cell_blocks(grid, 16):
        last = first + math.prod(part.stop - part.start for part in block)
        if len(own := cells[slice(*np.searchsorted(cells, [first, last]))]):
            wanted.append((block, own - first))
        first = last

    def predict(file: MemberFile) -> list[np.ndarray]:
        with Ensemble([file], access=access) as ensemble:
            dtype, found = ensemble.precision(variable), []
            for one in (range(member, member + 1) for member in range(1, file.count + 1)):
                values = np.concatenate(
                    [ensemble.read(variable, block, one, dtype).take(at) for block, at in wanted]
                )
                found.append(np.einsum("ij,ij->i", values.take(corners).astype(float), weight))
            return found

    return np.array([each for found in blocks.run_tasks(predict, files, access.threads) for each in found])


def predict_stored(
    files: Sequence[MemberFile],
    window: Window,
    operators: Operators,
    times: np.ndarray,
    with_parameters: Sequence[MemberFile] = (),
) -> np.ndarray:
    """(N, m), reading a few states at a time. Their parameters are the mean of those `with_parameters`."""
    needed, predicted, parameters = operators.needs(window), [], {}
    access = current_access()
    if window.direct[window.usable].all() and all(v.is_state and is_large(v.grid.size) for v in needed):
        found = np.full((sum(file.count for file in files), len(window)), np.nan)
        for variable in needed:
            rows = np.flatnonzero(window.usable & (window.variable == variable.name))
            found[:, rows] = _interpolated(files, variable, window.index[rows], window.weight[rows], access)
        return found
    if wanted := [variable for variable in needed if not variable.is_state]:
        with Ensemble(with_parameters) as ensemble:
            each = [range(member, member + 1) for member in range(1, ensemble.size + 1)]
            parameters = {
                v.name: sum(ensemble.read(v, members=one) for one in each) / len(each) for v in wanted
            }
    with Ensemble(files, access=access) as ensemble:
        for group in blocks.member_groups(range(1, ensemble.size + 1), 1 + sum(v.grid.size for v in needed)):
            state = {v.name: ensemble.read(v, members=group) for v in needed if v.is_state}
            state |= {name: np.repeat(mean, len(group), axis=0) for name, mean in parameters.items()}
            predictor = operators.predictor(window, times, len(group))
            for step in range(len(times)):
                predictor.see(step, state)
            predicted.append(predictor.predicted)
    return np.concatenate(predicted)
