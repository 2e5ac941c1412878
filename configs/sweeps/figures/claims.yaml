# The winners of headline.yaml, with one setting changed at a time and the learning rate searched again.
extends: common
set: {schedule: linear, final_lr_fraction: 0, lr_scales.embedding: 16}
tune: lr
search:
  max_runs: 3
  known: {adamw: {lr: 4.645e-3}, adana: &adana {lr: 3.285e-3}, adana-2: *adana, dana-mk4: *adana}
axes:
  - &base {optimizer: adana, ladder: enoki, heads: 4, kappa: 0.85, omega: 1, decay: log-time, warmup_fraction: 0.15, seed: [0, 1, 2]}
  - {<<: *base, kappa: [0.7, 1]}
  - {<<: *base, optimizer: dana-mk4, kappa: [0.7, 0.85]}
  - {<<: *base, omega: 4}
  - {<<: *base, optimizer: adana-2}
  - &adamw {<<: *base, optimizer: adamw, warmup_fraction: 0.05, beta2: 0.99, lr_scales.head: 4}
  - {<<: *adamw, decay: constant, omega: [2, 4]} # log-time decay at ω = 1 sums to 2.4
  - {<<: *base, ladder: qwen3, heads: 2}
  - {<<: *adamw, ladder: qwen3, heads: 2}
scales:
  smoke:
    axes: {heads: 2, seed: [0, 1]}
    lr: search
    search: {max_runs: 1}
  cpu:
    set:
      batch_size: 8
      data.path: torch-source
      data.val_tokens: 524288
      trainer.max_steps: 14000
      trainer.val_check_interval: 1.0
      trainer.log_every_n_steps: 500
      checkpoint.keep: 1
  paper:
    axes: {heads: 6}
    search: {max_runs: 6}
