# One segment of cycles, with a rule for each stage.

from enkf_tasks.driver.rules import open_work

WORK = open_work(workflow, config)
NOW = WORK.cycle()


workdir: WORK.directory


# Only the cycles of this segment match, so that planning stops at the last finished one.
wildcard_constraints:
    cycle=WORK.cycles_pattern(batched=False),
    start=WORK.start_pattern,
    batch=r"[\d-]+",


# Every input is `ancient`: files are whole or absent, and a time stamp must never redo a cycle.
include: "initial.smk"
include: "truth.smk"
include: "forecast.smk"
include: "weights.smk"
include: "inflation.smk"
include: "update.smk"
include: "diagnostics.smk"
include: "cycles.smk"
include: "reanalysis.smk"
include: "report.smk"


onstart:
    WORK.note_start(workflow)


onsuccess:
    WORK.say_done()


onerror:
    WORK.say_failed()
