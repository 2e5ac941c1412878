"""Making the runs, here or on SLURM, and keeping their table, their progress and the time limit."""
