# What another workflow imports. A run takes many calls of Snakemake, so one rule hands over to `enkf run`.

from enkf_tasks.driver.as_module import open_module

WORK = open_module(workflow, config)


rule run:
    """The whole experiment, through to the report. It resumes, and never redoes a finished cycle."""
    input:
        lambda wildcards: WORK.inputs,
    output:
        page=WORK.files.report,
        summary=WORK.files.summary,
        estimates=WORK.files.estimates,
    log:
        WORK.log,
    handover: True
    threads: lambda wildcards: WORK.cores(workflow)
    params:
        command=lambda wildcards: WORK.command,
    shell:
        "{params.command} --cores {threads} 2>&1 | tee {log:q}"
