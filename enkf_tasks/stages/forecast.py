"""The forecast of a batch of members over one cycle, with what they predict for the observations."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from enkf_tasks.models.adapter import State
from enkf_tasks.models.command import CommandModel
from enkf_tasks.models.dynamics import Dynamics
from enkf_tasks.models.history import replay
from enkf_tasks.observations.operator import Operators
from enkf_tasks.observations.window import Window
from enkf_tasks.settings import MemberFile
from enkf_tasks.storage.atomic import write_arrays
from enkf_tasks.storage.blocks import member_groups
from enkf_tasks.storage.folder import EnsembleFolder, batch_name
from enkf_tasks.storage.members import Ensemble, new_members


@dataclass(frozen=True)
class Start:
    """The members at a cycle's beginning, and where a command model last left its own files."""

    members: Sequence[MemberFile]
    restarts: EnsembleFolder


def groups(members: range, dynamics: Dynamics) -> list[range]:
    """The members that go through the model together."""
    if dynamics.model.reads_files:
        return [range(member, member + 1) for member in members]
    return member_groups(members, dynamics.cells)


def forecast(
    start: Start,
    target: EnsembleFolder,
    members: range,
    cycle: int,
    window: Window,
    dynamics: Dynamics,
    operators: Operators,
) -> None:
    """Writes the member file, then the predictions."""
    variables, model, batch = dynamics.variables, dynamics.model, batch_name(members)
    steps = dynamics.clock.steps(cycle, dynamics.step)

    def observe(times: np.ndarray, states: Iterable[State], group: range) -> tuple[State, np.ndarray]:
        predictor = operators.predictor(window, times, len(group))
        for step, state in enumerate(states):
            predictor.see(step, state)
        return state, predictor.predicted

    def advance(states: Iterator[State], group: range) -> tuple[State, np.ndarray]:
        if not isinstance(model, CommandModel):
            return observe(steps, states, group)
        with model.carrying(model.restarts(start.restarts, group[0]), target, group[0]) as passage:
            if not model.command.history:
                return observe(steps, states, group)
            needed, seen = operators.needs(window), []
            for state in states:
                seen.append({variable.name: state[variable.name] for variable in needed})
            with replay(
                passage.histories, steps, seen, needed, model.command.restart, dynamics.clock
            ) as records:
                return state, observe(*records, group)[1]

    predictions = []
    with Ensemble(start.members) as before, new_members(target.members(batch), variables, members) as store:
        for group in groups(members, dynamics):
            # The truth is numbered 0, and is the first and only member of its file.
            stored_as = range(max(group.start, 1), max(group.stop, 2))
            first = {variable.name: before.read(variable, members=stored_as) for variable in variables}
            last, predicted = advance(chain([first], dynamics.run(first, group, cycle)), group)
            store(group, last)
            predictions.append(predicted)
    write_arrays(target.predicted(batch), {"predicted": np.concatenate(predictions)})
