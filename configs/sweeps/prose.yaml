# The winners of figures/horizon.yaml at 14,000 steps, on English prose. Only the learning rate is tuned again.
# `make prose` prepares its corpus.
base: quickstart
set:
  data.path: data/prose
  data.val_tokens: 524288
  head_dim: 16
  seq_len: 64
  batch_size: 8
  schedule: linear
  final_lr_fraction: 0
  decay: log-time
  model.compile: true
  trainer.val_check_interval: 1.0
  trainer.log_every_n_steps: 500
  checkpoint.keep: 1
axes:
  - optimizer: adamw
    omega: 2
    beta1: 0.9
    beta2: 0.99
    warmup_fraction: 0.05
    heads: 3
    trainer.max_steps: [3500, 7000, 14000, 28000]
    seed: [0, 1, 2]
  - optimizer: muon
    omega: 1
    momentum: 0.8
    beta1: 0.98
    beta2: 0.99
    warmup_fraction: 0.05
    heads: 3
    trainer.max_steps: [3500, 14000]
    seed: [0, 1, 2]
  - optimizer: muon-dana
    omega: 4
    momentum: 0.9
    kappa: 0.85
    alpha_scale: 1
    warmup_fraction: 0.05
    heads: 3
    trainer.max_steps: [3500, 14000]
    seed: [0, 1, 2]
  - optimizer: soap-dana
    omega: 4
    kappa: 0.95
    alpha_scale: 2
    warmup_fraction: 0.15
    heads: 3
    trainer.max_steps: [3500, 14000]
    seed: [0, 1, 2]
tune: lr
search: {start: 8e-3, max_runs: 6, carried_runs: 3}
