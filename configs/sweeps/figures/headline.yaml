# Six optimizers on one model, each with the same number of tuning runs.
extends: long-runs
# Log-time decay beat constant decay on a smaller model at 14,000 steps, so all have it, and AdamW too.
set: {decay: log-time}
tune:
  omega: [0.25, 0.5, 1, 2, 4, 8, 16]
  kappa: [0.55, 0.65, 0.75, 0.85, 0.95, 1]
  lr_scales.embedding: [0.0156, 0.0625, 0.25, 1, 4, 16, 64]
  lr_scales.head: [0.0625, 0.125, 0.25, 0.5, 1, 2, 4, 8]
  momentum: [0.3, 0.6, 0.8, 0.9, 0.95, 0.98]
  beta2: [0.9, 0.95, 0.99, 0.999, 0.9999]
  delta: [2, 4, 8, 16, 32, 64]
  beta1: [0.6, 0.8, 0.9, 0.95, 0.98, 0.99]
  alpha_scale: [0.5, 1, 2, 4]
  warmup_fraction: [0.01, 0.05, 0.15, 0.4]
search:
  max_runs: 16
  carried_runs: [5, 2]
  lr_alone: false
  known: # the winners of horizon.yaml at 14,000 steps. SOAP-Muon was not among them, and takes Muon's
    adamw: {lr: 7.8e-3, omega: 2, beta2: 0.99, warmup_fraction: 0.05}
    ademamix: {lr: 3.9e-3, omega: 2, warmup_fraction: 0.05}
    adana: {lr: 3.9e-3, warmup_fraction: 0.15}
    muon: {lr: 1.56e-2, omega: 1, momentum: 0.8, beta1: 0.98, beta2: 0.99, warmup_fraction: 0.05}
    soap-muon: {lr: 1.56e-2, omega: 1, momentum: 0.8, beta1: 0.98, beta2: 0.99, warmup_fraction: 0.05}
    muon-dana: {lr: 5.5e-3, momentum: 0.9, warmup_fraction: 0.05}
axes: {optimizer: [adamw, ademamix, adana, muon, soap-muon, muon-dana], seed: [0, 1, 2]}
scales:
  smoke:
    axes: {optimizer: [adamw, muon, adana], heads: 2, trainer.max_steps: [60, 120], seed: [0, 1]}
    lr: search
    search: {max_runs: 2, carried_runs: 1}
  cpu:
    axes:
      - {heads: 4, trainer.max_steps: [3500, 14000]}
      # The multipliers are read off this curve.
      - {optimizer: adamw, heads: 4, trainer.max_steps: [21000, 35000]}
  paper:
    axes: {heads: 6, tokens_per_param: [20, 80]}
