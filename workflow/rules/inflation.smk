rule inflation:
    """Compute the inflation factor at every place."""
    input:
        weights=ancient(CYCLE.statuses_and_places),
    output:
        inflation=CYCLE.inflation,
    log:
        "logs/inflation_{cycle}.log",
    localrule: SEGMENT.local("inflation")
    resources:
        **SEGMENT.resources("inflation"),
    params:
        command=lambda wildcards: SEGMENT.command,
    shell:
        "{params.command} {threads} inflation cycle={wildcards.cycle} > {log} 2>&1"
