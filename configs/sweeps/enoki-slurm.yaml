# AdamW against ADana on the paper's ladder, as SLURM jobs. Try --dry_run first.
base: [enoki, one-node]
axes:
  optimizer: [adamw, adana]
  heads: [6, 8, 10, 12, 16, 20]
  seed: [0, 1, 2]
lr: search
search: {start: 2e-3, max_heads: 12}
slurm: {gpus_per_node: 8, cpus_per_task: 4, time: 1440}
