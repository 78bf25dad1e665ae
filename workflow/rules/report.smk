rule report:
    """The page, its figures as JSON, and the means and spreads as a CF file."""
    input:
        cycles=ancient(WORK.before_report),
    output:
        page=WORK.files.report,
        summary=WORK.files.summary,
        estimates=WORK.files.estimates,
    log:
        "logs/report.log",
    localrule: WORK.local("report")
    resources:
        **WORK.resources("report"),
    params:
        job=lambda wildcards: WORK.job,
    shell:
        "{params.job} {threads} report > {log} 2>&1"
