rule initial_truth:
    """Where the truth of a twin experiment starts."""
    output:
        truth=WORK.cycle("{start}").truth_file.path,
    log:
        "logs/truth_{start}.log",
    threads: WORK.model_cores
    resources:
        **WORK.resources("forecast"),
    params:
        job=lambda wildcards: WORK.job,
    shell:
        "{params.job} {threads} truth cycle=0 > {log} 2>&1"


rule truth:
    """The truth over one cycle, and synthetic observations of it."""
    input:
        previous=lambda wildcards: ancient(WORK.truth_before(wildcards.cycle)),
    output:
        truth=NOW.truth_file.path,
        observed=NOW.synthetic,
    log:
        "logs/truth_{cycle}.log",
    threads: WORK.model_cores
    resources:
        **WORK.resources("forecast"),
    params:
        job=lambda wildcards: WORK.job,
    shell:
        "{params.job} {threads} truth cycle={wildcards.cycle} > {log} 2>&1"
