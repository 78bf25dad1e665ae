rule initial:
    """The first guess or the given members, perturbed and spun up."""
    output:
        members=WORK.cycle("{start}").analysis.members("{batch}"),
    log:
        "logs/initial_{start}_{batch}.log",
    threads: WORK.model_cores
    resources:
        **WORK.resources("forecast"),
    params:
        job=lambda wildcards: WORK.job,
    shell:
        "{params.job} {threads} initial members={wildcards.batch} > {log} 2>&1"
