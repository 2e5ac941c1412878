"""Where trials run: on this machine, or as SLURM jobs."""
