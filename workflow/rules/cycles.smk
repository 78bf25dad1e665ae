rule cycles:
    """Run every stage from forecast to diagnostics, for several cycles, if jobs.cycles is above 1."""
    input:
        previous=lambda wildcards: ancient(SEGMENT.cycle(SEGMENT.batch_of(wildcards.last)[0] - 1).diagnostics),
    output:
        diagnostics=SEGMENT.cycle("{last}").diagnostics,
    log:
        "logs/cycles_{last}.log",
    wildcard_constraints:
        last=SEGMENT.cycles_pattern(batched=True),
    localrule: SEGMENT.local("cycles")
    threads: SEGMENT.threads("cycles", workflow)
    resources:
        **SEGMENT.resources("cycles"),
    params:
        command=lambda wildcards: SEGMENT.command,
        span=lambda wildcards: SEGMENT.batch_of(wildcards.last),
    shell:
        "{params.command} {threads} cycles cycles={params.span[0]}-{params.span[1]} > {log} 2>&1"
