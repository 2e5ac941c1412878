# One size at growing token budgets, with every optimizer tuned in the same number of runs.
extends: common
axes:
  optimizer: [adamw, muon, soap, ademamix, adana, muon-dana, soap-dana]
  seed: [0, 1, 2]
# All share the schedule that most often wins, so that the search's runs go to what differs between optimizers.
set: {schedule: linear, final_lr_fraction: 0, warmup_fraction: 0.05}
tune:
  decay: [constant, log-time]
  omega: [0.5, 1, 2, 4, 8, 16]
  momentum: [0.6, 0.8, 0.9, 0.95, 0.98]
  kappa: [0.45, 0.55, 0.65, 0.75, 0.85, 0.95]
  beta1: [0.6, 0.8, 0.9, 0.95, 0.98]
  beta2: [0.9, 0.95, 0.99, 0.999]
  alpha_scale: [0.5, 1, 2, 4]
  warmup_fraction: [0.01, 0.05, 0.15, 0.4]
search: {max_runs: 24, carried_runs: [10, 5], lr_alone: false}
scales:
  smoke:
    axes: {optimizer: [adamw, muon, soap-dana], heads: 2, seed: [0, 1], trainer.max_steps: [60, 120]}
    lr: search
    search: {start: 2e-2, max_runs: 3, carried_runs: 1}
  cpu:
    set:
      data.path: torch-source
      data.val_tokens: 524288
      batch_size: 8
      trainer.precision: 32-true
      trainer.val_check_interval: 1.0
      trainer.log_every_n_steps: 500
      checkpoint.keep: 1
    axes:
      - {heads: 3, trainer.max_steps: [875, 3500, 14000]}
      # Every multiplier is read off AdamW's curve, which bends too much for points a factor of 4 apart.
      - {optimizer: adamw, heads: 3, trainer.max_steps: [1750, 7000, 28000]}
  paper:
    axes: {heads: 6, tokens_per_param: [20, 80, 320]}
