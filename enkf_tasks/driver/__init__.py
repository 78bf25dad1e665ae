"""Running an experiment with Snakemake.

`enkf run` first brings the results folder into line with the config (`prepare`, `changes`). It then starts
Snakemake once for each segment of cycles (`runner`, `segments`, `start_snakemake`). The rules in workflow/
take their files and resources from `rules` and `resources`, and each of them runs `job`, which calls one
stage.

The other modules serve particular cases: `batch` and `helper_process` a job of many cycles, `fork_server` the
quick start of short jobs, `slurm` and `slurm_executor` a cluster, `as_module` another workflow that imports
this one, and `logs` the explanation of a failure.
"""
