rule update:
    """Compute the analysis A @ X5, chunk by chunk, from the forecast files to the analysis files."""
    input:
        members=ancient([CYCLE.forecast.members(batch) for batch in SEGMENT.batches]),
        weights=ancient(CYCLE.statuses_and_places),
        inflation=ancient(CYCLE.inflation),
    output:
        members=[CYCLE.analysis.members(batch) for batch in SEGMENT.batches],
        updated=CYCLE.update_counts,
    log:
        "logs/update_{cycle}.log",
    localrule: SEGMENT.local("update")
    threads: SEGMENT.threads("update", workflow)
    resources:
        **SEGMENT.resources("update"),
    params:
        command=lambda wildcards: SEGMENT.command,
    shell:
        "{params.command} {threads} update cycle={wildcards.cycle} > {log} 2>&1"
