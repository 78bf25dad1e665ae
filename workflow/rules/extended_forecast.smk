# While there are cycles, each of these jobs takes a share of this, so that they leave room for the cycles' jobs.
workflow.register_resource("beside_cycles", SEGMENT.WHOLE_SHARE)


rule extended_forecast:
    """Run a batch of members on from an analysis for several cycles. No cycle waits for this."""
    input:
        finished=lambda wildcards: ancient(SEGMENT.before_forecasts(wildcards.last)),
    output:
        done=touch(SEGMENT.done("forecast_{last}_{batch}")),
    log:
        "logs/extended_forecast_{last}_{batch}.log",
    wildcard_constraints:
        last=SEGMENT.forecasts_pattern,
    threads: SEGMENT.beside_cycles(SEGMENT.model_cores, workflow)
    resources:
        **SEGMENT.resources("extended_forecast"),
        beside_cycles=SEGMENT.share_beside_cycles(workflow),
    params:
        command=lambda wildcards: SEGMENT.command,
        span=lambda wildcards: SEGMENT.forecasts_of(wildcards.last),
    shell:
        "{params.command} {threads} extended_forecast {params.span} members={wildcards.batch} > {log} 2>&1"


rule issue:
    """Check the members of an extended forecast, compute their statistics, and mark it as issued."""
    input:
        members=ancient(
            [SEGMENT.done("forecast_{{last}}_{}".format(batch)) for batch in SEGMENT.forecast_batches]
        ),
    output:
        done=touch(SEGMENT.done("issue_{last}")),
    log:
        "logs/extended_issue_{last}.log",
    wildcard_constraints:
        last=SEGMENT.forecasts_pattern,
    localrule: SEGMENT.local("diagnostics")
    threads: SEGMENT.beside_cycles(1, workflow)
    resources:
        **SEGMENT.resources("diagnostics"),
        beside_cycles=SEGMENT.share_beside_cycles(workflow),
    params:
        command=lambda wildcards: SEGMENT.command,
    shell:
        "{params.command} {threads} issue cycles={wildcards.last} > {log} 2>&1"


rule verification:
    """Score the extended forecasts against the observations that have arrived, by lead time."""
    input:
        finished=ancient(SEGMENT.before_verification),
    output:
        done=touch(SEGMENT.done("verification")),
    log:
        "logs/verification.log",
    localrule: SEGMENT.local("report")
    resources:
        **SEGMENT.resources("report"),
    params:
        command=lambda wildcards: SEGMENT.command,
    shell:
        "{params.command} {threads} verification > {log} 2>&1"
