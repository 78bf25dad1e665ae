rule forecast:
    """Run the model and its noise over one cycle for one batch of members, and predict the observations."""
    input:
        previous=lambda wildcards: ancient(SEGMENT.ready_for(wildcards.cycle)),
        finished=lambda wildcards: ancient(SEGMENT.finished_before(wildcards.cycle, 2)),
    output:
        members=CYCLE.forecast.members("{batch}"),
        predicted=CYCLE.forecast.predicted("{batch}"),
    log:
        "logs/forecast_{cycle}_{batch}.log",
    threads: SEGMENT.model_cores
    resources:
        **SEGMENT.resources("forecast"),
    params:
        command=lambda wildcards: SEGMENT.command,
    shell:
        "{params.command} {threads} forecast cycle={wildcards.cycle} members={wildcards.batch} > {log} 2>&1"
