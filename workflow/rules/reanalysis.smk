rule reanalysis:
    """The ensemble Kalman smoother, from stored analyses and weights."""
    input:
        cycles=lambda wildcards: ancient(WORK.before_reanalysis(wildcards.last)),
    output:
        diagnostics=WORK.cycle("{last}").reanalysed,
    log:
        "logs/reanalysis_{last}.log",
    wildcard_constraints:
        last=WORK.reanalyses_pattern,
    localrule: WORK.local("reanalysis")
    threads: WORK.threads("reanalysis", workflow)
    resources:
        **WORK.resources("reanalysis"),
    params:
        job=lambda wildcards: WORK.job,
        span=lambda wildcards: WORK.reanalysis_of(wildcards.last),
    shell:
        "{params.job} {threads} reanalysis cycles={params.span[0]}-{params.span[1]} > {log} 2>&1"
