"""What stored states predict for a cycle's observations, each taken to hold all through the cycle."""

from collections.abc import Sequence

import numpy as np

from enkf_tasks.observations.operator import Operators
from enkf_tasks.observations.window import Window
from enkf_tasks.settings import MemberFile
from enkf_tasks.storage.blocks import member_groups
from enkf_tasks.storage.members import Ensemble


def predict_stored(
    files: Sequence[MemberFile],
    window: Window,
    operators: Operators,
    times: np.ndarray,
    with_parameters: Sequence[MemberFile] = (),
) -> np.ndarray:
    """(N, m), reading a few states at a time. Their parameters are the mean of those `with_parameters`."""
    needed, predicted, parameters = operators.needs(window), [], {}
    if wanted := [variable for variable in needed if not variable.is_state]:
        with Ensemble(with_parameters) as ensemble:
            each = [range(member, member + 1) for member in range(1, ensemble.size + 1)]
            parameters = {
                v.name: sum(ensemble.read(v, members=one) for one in each) / len(each) for v in wanted
            }
    with Ensemble(files) as ensemble:
        for group in member_groups(range(1, ensemble.size + 1), 1 + sum(v.grid.size for v in needed)):
            state = {v.name: ensemble.read(v, members=group) for v in needed if v.is_state}
            state |= {name: np.repeat(mean, len(group), axis=0) for name, mean in parameters.items()}
            predictor = operators.predictor(window, times, len(group))
            for step in range(len(times)):
                predictor.see(step, state)
            predicted.append(predictor.predicted)
    return np.concatenate(predicted)
