"""The diagnostics stage: one cycle's statistics. The file that holds them marks the cycle as finished."""

from enkf_tasks.analysis.distribution import store_distribution
from enkf_tasks.analysis.impact import impact_statistics
from enkf_tasks.analysis.innovation_statistics import observation_statistics
from enkf_tasks.analysis.output_statistics import store_predictions
from enkf_tasks.analysis.state_statistics import summarise_state
from enkf_tasks.models.failures import remove_peaks
from enkf_tasks.stages import Job, timed
from enkf_tasks.stages.initial import check_spin_up
from enkf_tasks.store.markers import mark_finished
from enkf_tasks.store.progress import FINISHED
from enkf_tasks.store.retention import drop_behind


@timed
def diagnostics(job: Job, cycle: int) -> None:
    """Store the statistics at the observations and of the state. Cycle 0 has only the latter."""
    folder, plan = job.folder.cycle(cycle), job.plan
    runs = plan.member_runs(cycle)
    # Old members are deleted only as far as the previous cycle's marker allows. If this job failed, Snakemake
    # could remove this cycle's marker and want the cycle again. A job of many cycles deletes them itself.
    if cycle and not job.markers and job.folder.has(cycle - 1, FINISHED):
        drop_behind(job.folder, plan, range(cycle - 1, cycle))
    if cycle:
        found = observation_statistics(folder, job.assimilation, [run for run in runs if not run.analysed])
    else:
        check_spin_up(job)
        found = {}
    if plan.impact and cycle > 1:
        found |= impact_statistics(job.folder.cycle(cycle - 1), folder, job.assimilation, plan.impact)
    truth = folder.truth_file if plan.twin else None
    for name in ("analysis", *(run.name for run in runs)):
        found |= summarise_state(name, folder.ensemble(name), plan.members, job.variables, truth)
        store_distribution(folder.ensemble(name), plan.product, job.variables, plan.members)
        store_predictions(folder.ensemble(name), plan)
        remove_peaks(folder.ensemble(name))
    mark_finished(folder.diagnostics, found, job.markers)
