"""Running Snakemake: preparing the folder, segments of cycles, the jobs' entry point, logs and Slurm."""
