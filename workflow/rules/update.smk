rule update:
    """A @ X5, block by block from the forecast files to the analysis files."""
    input:
        members=ancient([NOW.forecast.members(batch) for batch in WORK.batches]),
        weights=ancient(NOW.weights),
        inflation=ancient(NOW.inflation),
    output:
        members=[NOW.analysis.members(batch) for batch in WORK.batches],
        updated=NOW.updated,
    log:
        "logs/update_{cycle}.log",
    localrule: WORK.local("update")
    threads: WORK.threads("update", workflow)
    resources:
        **WORK.resources("update"),
    params:
        job=lambda wildcards: WORK.job,
    shell:
        "{params.job} {threads} update cycle={wildcards.cycle} > {log} 2>&1"
