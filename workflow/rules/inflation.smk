rule inflation:
    """The inflation factor at every place."""
    input:
        weights=ancient(NOW.weights),
    output:
        inflation=NOW.inflation,
    log:
        "logs/inflation_{cycle}.log",
    localrule: WORK.local("inflation")
    resources:
        **WORK.resources("inflation"),
    params:
        job=lambda wildcards: WORK.job,
    shell:
        "{params.job} {threads} inflation cycle={wildcards.cycle} > {log} 2>&1"
