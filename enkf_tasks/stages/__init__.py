"""One module per rule: functions from files to files that know nothing of Snakemake."""
