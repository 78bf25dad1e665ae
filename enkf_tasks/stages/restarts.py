"""The last analysis in a command model's own files, for runs that go on outside the cycle."""

from collections.abc import Sequence
from contextlib import ExitStack

from enkf_tasks.grids.variable import Variable
from enkf_tasks.settings.model import Command
from enkf_tasks.stages.failures import survivor
from enkf_tasks.storage.atomic import writing
from enkf_tasks.storage.folder import CycleFolder
from enkf_tasks.storage.members import Ensemble
from enkf_tasks.storage.restarts import write_restart


def write_analysed_restarts(
    folder: CycleFolder, command: Command, variables: Sequence[Variable], members: int
) -> None:
    variables = [variable for variable in variables if variable.is_state]
    lost = folder.forecast.failed()
    with Ensemble(folder.analysis.files(members)) as analysis:
        for member in range(1, members + 1):
            state = {v.name: analysis.read(v, members=range(member, member + 1)) for v in variables}
            own = folder.forecast.restart(survivor(member, lost, members))
            forecast = command.restart.at(own / name for name in command.inputs)
            with ExitStack() as stack:
                targets = (folder.analysis.restart(member) / name for name in command.inputs)
                write_restart(
                    forecast, [stack.enter_context(writing(each)) for each in targets], variables, state
                )
