"""The diagnostics stage: one cycle's statistics. The file that holds them marks the cycle as finished."""

from enkf_tasks.analysis.innovation_statistics import observation_statistics
from enkf_tasks.analysis.state_statistics import summarise_state
from enkf_tasks.models.failures import check_failures
from enkf_tasks.stages import Job, timed
from enkf_tasks.store.markers import finish
from enkf_tasks.store.progress import FINISHED
from enkf_tasks.store.retention import drop_behind


@timed
def diagnostics(job: Job, cycle: int) -> None:
    folder, plan = job.folder.cycle(cycle), job.plan
    runs = plan.member_runs(cycle)
    # Nothing is dropped on the strength of this cycle's own marker. If the job then failed, Snakemake could
    # remove the marker and want the cycle again. A job of many cycles does its own dropping.
    if cycle and not job.markers and job.folder.has(cycle - 1, FINISHED):
        drop_behind(job.folder, plan, range(cycle - 1, cycle))
    if cycle:
        found = observation_statistics(folder, job.assimilation, [run for run in runs if not run.analysed])
    else:
        check_failures(folder.analysis, 0, plan)
        found = {}
    truth = folder.truth_file if plan.twin else None
    for name in ("analysis", *(run.name for run in runs)):
        found |= summarise_state(name, folder.ensemble(name), plan.members, job.variables, truth)
    finish(folder.diagnostics, found, job.markers)
