"""The forecast of a batch of members over one cycle, with what they predict for the observations."""

from collections.abc import Sequence

import numpy as np

from enkf_tasks.models.dynamics import Dynamics
from enkf_tasks.observations.operator import Operators
from enkf_tasks.observations.window import Window
from enkf_tasks.settings import MemberFile
from enkf_tasks.storage.atomic import write_arrays
from enkf_tasks.storage.blocks import member_groups
from enkf_tasks.storage.folder import EnsembleFolder, batch_name
from enkf_tasks.storage.members import Ensemble, new_members


def forecast(
    start: Sequence[MemberFile],
    target: EnsembleFolder,
    members: range,
    cycle: int,
    window: Window,
    dynamics: Dynamics,
    operators: Operators,
) -> None:
    """`start` holds the members at the cycle's beginning. Writes the member file, then the predictions."""
    variables, batch = dynamics.variables, batch_name(members)
    times = dynamics.clock.steps(cycle, dynamics.step)
    predicted = []
    with Ensemble(start) as before, new_members(target.members(batch), variables, members) as store:
        for group in member_groups(members, sum(variable.grid.size for variable in variables)):
            # The truth is numbered 0, and is the first and only member of its file.
            stored_as = range(max(group.start, 1), max(group.stop, 2))
            state = first = {
                variable.name: before.read(variable, members=stored_as) for variable in variables
            }
            predictor = operators.predictor(window, times, len(group))
            predictor.see(0, first)
            for step, state in enumerate(dynamics.run(first, group, cycle), start=1):
                predictor.see(step, state)
            store(group, state)
            predicted.append(predictor.predicted)
    write_arrays(target.predicted(batch), {"predicted": np.concatenate(predicted)})
