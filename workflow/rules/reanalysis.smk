rule reanalysis:
    """Apply the ensemble Kalman smoother (EnKS) to stored analyses, with the weights of later cycles."""
    input:
        cycles=lambda wildcards: ancient(SEGMENT.before_reanalysis(wildcards.last)),
    output:
        diagnostics=SEGMENT.cycle("{last}").reanalysed,
    log:
        "logs/reanalysis_{last}.log",
    wildcard_constraints:
        last=SEGMENT.reanalyses_pattern,
    localrule: SEGMENT.local("reanalysis")
    threads: SEGMENT.threads("reanalysis", workflow)
    resources:
        **SEGMENT.resources("reanalysis"),
    params:
        command=lambda wildcards: SEGMENT.command,
        span=lambda wildcards: SEGMENT.reanalysis_of(wildcards.last),
    shell:
        "{params.command} {threads} reanalysis cycles={params.span[0]}-{params.span[1]} > {log} 2>&1"
