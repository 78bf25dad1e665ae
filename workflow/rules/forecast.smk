rule forecast:
    """The model and its red noise over one cycle, for one batch of members."""
    input:
        previous=lambda wildcards: ancient(WORK.ready_for(wildcards.cycle)),
        finished=lambda wildcards: ancient(WORK.finished_before(wildcards.cycle, 2)),
    output:
        members=NOW.forecast.members("{batch}"),
        predicted=NOW.forecast.predicted("{batch}"),
    log:
        "logs/forecast_{cycle}_{batch}.log",
    threads: WORK.model_cores
    resources:
        **WORK.resources("forecast"),
    params:
        job=lambda wildcards: WORK.job,
    shell:
        "{params.job} {threads} forecast cycle={wildcards.cycle} members={wildcards.batch} > {log} 2>&1"
