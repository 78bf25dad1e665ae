rule weights:
    """Check the observations for outliers, and compute the weights X5 at every place."""
    input:
        predicted=ancient([CYCLE.forecast.predicted(batch) for batch in SEGMENT.batches]),
        observed=ancient([CYCLE.synthetic] if SEGMENT.plan.twin else []),
    output:
        x5=CYCLE.x5,
        weights=CYCLE.statuses_and_places,
    log:
        "logs/weights_{cycle}.log",
    localrule: SEGMENT.local("weights")
    threads: SEGMENT.threads("weights", workflow)
    resources:
        **SEGMENT.resources("weights"),
    params:
        command=lambda wildcards: SEGMENT.command,
    shell:
        "{params.command} {threads} weights cycle={wildcards.cycle} > {log} 2>&1"
