# The profile of `enkf run CONFIG --profile slurm`. What each job asks for comes from `jobs.slurm` in the config.
executor: slurm
slurm-jobname-prefix: enkf
slurm-pass-command-as-script: true
slurm-status-command: squeue
seconds-between-status-checks: 1
# A shared file system may take this many seconds to show one node's files to another.
latency-wait: 120
