# The rule that another workflow imports. A run takes many calls of Snakemake, so it hands over to `enkf run`.

from enkf_tasks.driver.as_module import open_module

EXPERIMENT = open_module(workflow, config)
TARGETS = EXPERIMENT.targets


rule run:
    """Run or resume the whole experiment, through to the report. No finished cycle is computed again."""
    input:
        lambda wildcards: EXPERIMENT.inputs,
    output:
        page=EXPERIMENT.files.report,
        summary=EXPERIMENT.files.summary,
        estimates=EXPERIMENT.files.estimates,
    log:
        EXPERIMENT.log,
    handover: True
    threads: lambda wildcards: EXPERIMENT.cores(workflow)
    params:
        command=lambda wildcards: EXPERIMENT.command,
    shell:
        "{params.command} --cores {threads} 2>&1 | tee {log:q}"
