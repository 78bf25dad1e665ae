"""The report stage: the three files that sum up a run, and a command model's last restart files."""

from collections.abc import Sequence
from contextlib import ExitStack

from enkf_tasks.ensemble.members import Ensemble
from enkf_tasks.ensemble.restarts import write_restart
from enkf_tasks.grids.variable import Variable
from enkf_tasks.models.failures import survivor
from enkf_tasks.plan import Command
from enkf_tasks.report.estimates import open_estimates, write_estimates
from enkf_tasks.report.evidence import Evidence
from enkf_tasks.report.page import render_page
from enkf_tasks.report.summary import summary_of
from enkf_tasks.stages import Job
from enkf_tasks.store.atomic import write_json, write_text, writing
from enkf_tasks.store.folder import CycleFolder, RunFolder
from enkf_tasks.store.retention import settle


def write_analysed_restarts(
    folder: CycleFolder, command: Command, variables: Sequence[Variable], members: int
) -> None:
    """Write the analysis into copies of the model's restart files, from which a user can run it on."""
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


def make_report(folder: RunFolder) -> None:
    """Write estimates.nc, summary.json and report.html."""
    evidence = Evidence.read(folder)
    write_estimates(folder, evidence.plan, evidence.layout)
    summary = summary_of(evidence)
    write_json(folder.summary, summary)
    with open_estimates(evidence) as estimates:
        write_text(folder.report, render_page(evidence, summary, estimates))


def report(job: Job) -> None:
    plan = job.plan
    settle(job.folder, plan)
    if plan.model and plan.model.command:
        last = job.folder.cycle(plan.clock.cycles)
        write_analysed_restarts(last, plan.model.command, job.variables, plan.members)
    job.stopwatch.save()
    make_report(job.folder)
