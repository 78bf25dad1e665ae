rule initial:
    """Make one batch of initial members from the first guess or the given files, perturbed and spun up."""
    output:
        members=SEGMENT.cycle("{start}").analysis.members("{batch}"),
    log:
        "logs/initial_{start}_{batch}.log",
    threads: SEGMENT.model_cores
    resources:
        **SEGMENT.resources("forecast"),
    params:
        command=lambda wildcards: SEGMENT.command,
    shell:
        "{params.command} {threads} initial members={wildcards.batch} > {log} 2>&1"
