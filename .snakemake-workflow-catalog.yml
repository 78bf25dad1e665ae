usage:
  mandatory-flags:
    desc: Install enkf-tasks in the environment that runs Snakemake. The rules have no environments of their own.
    flags: ""
  software-stack-deployment:
    conda: true
    singularity: false
    singularity+conda: false
  report: false
