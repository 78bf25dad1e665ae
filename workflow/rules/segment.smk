# The rules for one segment of cycles. Each runs the function of its own name in enkf_tasks/stages, where
# cycle.py shows them in order. `params.command` is a function so that Snakemake looks for no wildcards in it.

from enkf_tasks.driver.rules import open_segment

SEGMENT = open_segment(workflow, config)
TARGETS = SEGMENT.targets
# The paths of a cycle's files, with the wildcard {cycle} in place of its number.
CYCLE = SEGMENT.cycle()


workdir: SEGMENT.directory


# Only the cycles of this segment match, so that Snakemake looks no further back than the last finished one.
wildcard_constraints:
    cycle=SEGMENT.cycles_pattern(batched=False),
    start=SEGMENT.start_pattern,
    batch=r"[\d-]+",


# Every input is `ancient`. A file that exists is whole, and no time stamp may cause a cycle to be redone.
include: "initial.smk"
include: "truth.smk"
include: "forecast.smk"
include: "weights.smk"
include: "inflation.smk"
include: "update.smk"
include: "diagnostics.smk"
include: "cycles.smk"
include: "calibration.smk"
include: "reanalysis.smk"
include: "extended_forecast.smk"
include: "report.smk"


onstart:
    SEGMENT.note_slurm_jobs(workflow)


onsuccess:
    SEGMENT.announce_success()


onerror:
    SEGMENT.announce_failure()
