# AdamW and Muon search on from their winners in headline.yaml, with as many further runs each. What that search reached
# last, or never, comes first here.
extends: long-runs
set: {decay: log-time}
tune:
  beta1: [0.6, 0.8, 0.9, 0.95, 0.98, 0.99]
  warmup_fraction: [0.01, 0.05, 0.15, 0.4, 0.7]
  omega: [0.25, 0.5, 1, 2, 4, 8, 16]
  lr_scales.embedding: [0.0156, 0.0625, 0.25, 1, 4, 16, 64]
  lr_scales.head: [0.0625, 0.125, 0.25, 0.5, 1, 2, 4, 8]
  momentum: [0.3, 0.6, 0.8, 0.9, 0.95, 0.98]
  beta2: [0.9, 0.95, 0.99, 0.999, 0.9999]
search:
  max_runs: 12
  carried_runs: [5, 2]
  lr_alone: false
  known:
    adamw: {lr: 5.5e-3, omega: 1, lr_scales.embedding: 16, lr_scales.head: 4, beta2: 0.99, warmup_fraction: 0.05}
    muon: {lr: 1.56e-2, omega: 1, momentum: 0.8, beta1: 0.98, beta2: 0.999, warmup_fraction: 0.05}
axes: {optimizer: [adamw, muon], seed: [0, 1, 2]}
scales:
  smoke:
    axes: {heads: 2, trainer.max_steps: [60, 120], seed: [0, 1]}
    lr: search
    search: {max_runs: 2, carried_runs: 1}
  cpu:
    axes:
      - {heads: 4, trainer.max_steps: [3500, 14000]}
      - {optimizer: adamw, heads: 4, trainer.max_steps: 21000}
  paper:
    axes: {heads: 6, tokens_per_param: [20, 80]}
