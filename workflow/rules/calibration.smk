rule calibration_update:
    """Analyse all observations for one pass of ES-MDA, and update the initial ensemble and the noise."""
    input:
        before=lambda wildcards: ancient(SEGMENT.before_update(wildcards.iteration)),
    output:
        updated=SEGMENT.updated("{iteration}"),
    log:
        "logs/calibration_update_{iteration}.log",
    wildcard_constraints:
        iteration=SEGMENT.passes_pattern,
    localrule: SEGMENT.local("reanalysis")
    threads: SEGMENT.threads("update", workflow)
    resources:
        **SEGMENT.resources("reanalysis"),
    params:
        command=lambda wildcards: SEGMENT.command,
    shell:
        "{params.command} {threads} calibration_update iteration={wildcards.iteration} > {log} 2>&1"


rule calibration_run:
    """Run one batch of a pass's updated members through every cycle."""
    input:
        updated=ancient(SEGMENT.updated("{iteration}")),
    output:
        done=touch(SEGMENT.ran("{iteration}", "{batch}")),
    log:
        "logs/calibration_run_{iteration}_{batch}.log",
    wildcard_constraints:
        iteration=SEGMENT.passes_pattern,
    threads: SEGMENT.model_cores
    resources:
        **SEGMENT.resources("forecast"),
    params:
        command=lambda wildcards: SEGMENT.command,
    shell:
        "{params.command} {threads} calibration_run iteration={wildcards.iteration} members={wildcards.batch}"
        " > {log} 2>&1"
