rule report:
    """Write the report's page, its numbers as JSON, and the means and spreads as a CF NetCDF file."""
    input:
        cycles=ancient(SEGMENT.before_report),
    output:
        page=SEGMENT.files.report,
        summary=SEGMENT.files.summary,
        estimates=SEGMENT.files.estimates,
    log:
        "logs/report.log",
    localrule: SEGMENT.local("report")
    resources:
        **SEGMENT.resources("report"),
    params:
        command=lambda wildcards: SEGMENT.command,
    shell:
        "{params.command} {threads} report > {log} 2>&1"
