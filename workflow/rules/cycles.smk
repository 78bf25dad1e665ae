rule cycles:
    """With jobs.cycles above 1: every stage from forecast to diagnostics, for several cycles."""
    input:
        previous=lambda wildcards: ancient(WORK.cycle(WORK.batch_of(wildcards.last)[0] - 1).diagnostics),
    output:
        diagnostics=WORK.cycle("{last}").diagnostics,
    log:
        "logs/cycles_{last}.log",
    wildcard_constraints:
        last=WORK.cycles_pattern(batched=True),
    localrule: WORK.local("cycles")
    threads: WORK.threads("cycles", workflow)
    resources:
        **WORK.resources("cycles"),
    params:
        job=lambda wildcards: WORK.job,
        span=lambda wildcards: WORK.batch_of(wildcards.last),
    shell:
        "{params.job} {threads} cycles cycles={params.span[0]}-{params.span[1]} > {log} 2>&1"
