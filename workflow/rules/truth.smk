rule initial_truth:
    """Make the initial state of the truth, in a twin experiment (OSSE)."""
    output:
        truth=SEGMENT.cycle("{start}").truth_file.path,
    log:
        "logs/truth_{start}.log",
    threads: SEGMENT.model_cores
    resources:
        **SEGMENT.resources("forecast"),
    params:
        command=lambda wildcards: SEGMENT.command,
    shell:
        "{params.command} {threads} truth cycle=0 > {log} 2>&1"


rule truth:
    """Run the truth over one cycle, and draw synthetic observations of it."""
    input:
        previous=lambda wildcards: ancient(SEGMENT.truth_before(wildcards.cycle)),
    output:
        truth=CYCLE.truth_file.path,
        observed=CYCLE.synthetic,
    log:
        "logs/truth_{cycle}.log",
    threads: SEGMENT.model_cores
    resources:
        **SEGMENT.resources("forecast"),
    params:
        command=lambda wildcards: SEGMENT.command,
    shell:
        "{params.command} {threads} truth cycle={wildcards.cycle} > {log} 2>&1"
