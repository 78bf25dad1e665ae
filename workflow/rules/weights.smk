rule weights:
    """The outlier check, and X5 at every place."""
    input:
        predicted=ancient([NOW.forecast.predicted(batch) for batch in WORK.batches]),
        observed=ancient([NOW.synthetic] if WORK.plan.twin else []),
    output:
        x5=NOW.x5,
        weights=NOW.weights,
    log:
        "logs/weights_{cycle}.log",
    localrule: WORK.local("weights")
    threads: WORK.threads("weights", workflow)
    resources:
        **WORK.resources("weights"),
    params:
        job=lambda wildcards: WORK.job,
    shell:
        "{params.job} {threads} weights cycle={wildcards.cycle} > {log} 2>&1"
