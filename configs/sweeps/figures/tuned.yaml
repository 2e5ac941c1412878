# The fully tuned comparison, in which every optimizer gets the same number of runs. Two experiments extend it.
extends: common
axes:
  optimizer: [adamw, muon, ademamix, adana, muon-dana]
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
    axes: {optimizer: [adamw, muon, soap-dana], seed: [0, 1]}
    lr: search
    search: {start: 2e-2, max_runs: 3, carried_runs: 1}
  cpu:
    set:
      data.path: torch-source
      data.val_tokens: 524288
      trainer.precision: 32-true
      trainer.val_check_interval: 1.0
      trainer.log_every_n_steps: 500
      checkpoint.keep: 1
