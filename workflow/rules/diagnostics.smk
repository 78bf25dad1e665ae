rule initial_diagnostics:
    """Compute the mean and spread of the initial ensemble."""
    input:
        members=ancient([SEGMENT.cycle("{start}").analysis.members(batch) for batch in SEGMENT.batches]),
        truth=ancient([SEGMENT.cycle("{start}").truth_file.path] if SEGMENT.plan.twin else []),
    output:
        diagnostics=SEGMENT.cycle("{start}").diagnostics,
    log:
        "logs/diagnostics_{start}.log",
    localrule: SEGMENT.local("diagnostics")
    resources:
        **SEGMENT.resources("diagnostics"),
    params:
        command=lambda wildcards: SEGMENT.command,
    shell:
        "{params.command} {threads} diagnostics cycle=0 > {log} 2>&1"


rule diagnostics:
    """Compute the innovation statistics and the scores. The output marks the cycle as finished."""
    input:
        updated=ancient(CYCLE.update_counts),
        finished=lambda wildcards: ancient(SEGMENT.finished_before(wildcards.cycle, 1)),
    output:
        diagnostics=CYCLE.diagnostics,
    log:
        "logs/diagnostics_{cycle}.log",
    localrule: SEGMENT.local("diagnostics")
    resources:
        **SEGMENT.resources("diagnostics"),
    params:
        command=lambda wildcards: SEGMENT.command,
    shell:
        "{params.command} {threads} diagnostics cycle={wildcards.cycle} > {log} 2>&1"
