# AdamW against ADana on the paper's ladder, as SLURM jobs. Try --dry_run first.
base: [enoki, one-node]
axes:
  optimizer: [adamw, adana]
  heads: [6, 8, 10, 12, 16, 20]
  seed: [0, 1, 2]
lr: search
search: {start: 2e-3, max_heads: 12}
devices: {6: 1, 10: 2, 12: 4, 16: 8} # from this many heads on; a small model cannot keep eight GPUs busy
slurm: {gpus_per_node: auto, cpus_per_task: 4, time: 1440}
