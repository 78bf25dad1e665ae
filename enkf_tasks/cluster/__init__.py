"""Sending jobs to a cluster: what each stage asks for, and Slurm."""
