"""The incremental analysis update (IAU; Bloom et al. 1996): what is left for the next cycle to add.

A member's increment is its stored analysis less its stored forecast, so no further file holds it. Only the
state has one. Parameters and red noise take their analysis at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from enkf_tasks.ensemble.members import Ensemble
from enkf_tasks.grids.variable import Variable
from enkf_tasks.models.adapter import State
from enkf_tasks.models.failures import survivor
from enkf_tasks.plan import MemberFile, Plan
from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.origin import Origin


@dataclass(frozen=True)
class Increment:
    """Some members start from the `background`, and each of their first `steps` steps adds the `share`."""

    background: State
    share: State
    steps: int

    def of_step(self, number: int) -> State:
        """Return what is added in a step of the cycle, counted from 0."""
        return self.share if number < self.steps else {}


def _read(files: Sequence[MemberFile], variables: Sequence[Variable], group: range, lost: list[int]) -> State:
    """Return a group's state. A `lost` member has that of the survivor whose restart files it borrows."""
    with Ensemble(files) as ensemble:
        state = {variable.name: ensemble.read(variable, members=group) for variable in variables}
        for member in (member for member in lost if member in group):
            other = survivor(member, lost, ensemble.size)
            for each in variables:
                state[each.name][member - group.start] = ensemble.read(each, members=range(other, other + 1))[
                    0
                ]
    return state


def pending_increment(
    folder: RunFolder, plan: Plan, variables: Sequence[Variable], cycle: int, analysis: State, group: range
) -> Increment | None:
    """Return the increment of a group whose `analysis` is that of this cycle.

    The initial ensemble has one only if it is an analysis of another run.
    """
    variables, steps = [each for each in variables if each.is_state], plan.analysis.incremental_steps
    if cycle:
        stored = folder.cycle(cycle).forecast
        background = _read(stored.files(plan.members), variables, group, stored.failed())
    elif plan.initial.from_run and (origin := Origin.kept_in(folder)) and origin.forecast:
        background = _read(origin.forecast, variables, group, origin.record["lost"])
        # Whatever this run has added to the other's analysis is there from the start.
        for name, theirs in _read(origin.members, variables, group, []).items():
            background[name] += analysis[name] - theirs
    else:
        return None
    for name, values in background.items():
        # A cell that only some members have keeps the mask of the member itself.
        background[name] = np.where(np.isnan(values + analysis[name]), analysis[name], values)
    return Increment(
        background, {name: (analysis[name] - v) / steps for name, v in background.items()}, steps
    )
