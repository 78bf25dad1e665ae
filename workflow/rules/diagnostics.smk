rule initial_diagnostics:
    """The mean and spread of the initial ensemble."""
    input:
        members=ancient([WORK.cycle("{start}").analysis.members(batch) for batch in WORK.batches]),
        truth=ancient([WORK.cycle("{start}").truth_file.path] if WORK.plan.twin else []),
    output:
        diagnostics=WORK.cycle("{start}").diagnostics,
    log:
        "logs/diagnostics_{start}.log",
    localrule: WORK.local("diagnostics")
    resources:
        **WORK.resources("diagnostics"),
    params:
        job=lambda wildcards: WORK.job,
    shell:
        "{params.job} {threads} diagnostics cycle=0 > {log} 2>&1"


rule diagnostics:
    """Innovation statistics and scores. Its output marks the cycle as finished."""
    input:
        updated=ancient(NOW.updated),
        finished=lambda wildcards: ancient(WORK.finished_before(wildcards.cycle, 1)),
    output:
        diagnostics=NOW.diagnostics,
    log:
        "logs/diagnostics_{cycle}.log",
    localrule: WORK.local("diagnostics")
    resources:
        **WORK.resources("diagnostics"),
    params:
        job=lambda wildcards: WORK.job,
    shell:
        "{params.job} {threads} diagnostics cycle={wildcards.cycle} > {log} 2>&1"
