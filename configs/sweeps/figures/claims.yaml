# The winners of headline.yaml, with one setting changed at a time and the learning rate searched again.
extends: long-runs
set: {lr_scales.embedding: 16}
tune: lr
search:
  start: 1.642e-3 # half the winner's, since a lower κ needs a lower one
  max_runs: 4
  known: {adamw: {lr: 4.645e-3}}
axes:
  - &base {optimizer: adana, ladder: enoki, heads: 4, kappa: 0.85, omega: 1, decay: log-time, warmup_fraction: 0.15, seed: [0, 1, 2]}
  - {<<: *base, kappa: [0.7, 1]}
  - {<<: *base, optimizer: dana-mk4, kappa: [0.7, 0.85]}
  - {<<: *base, omega: 4}
  - {<<: *base, optimizer: adana-2}
  - &adamw {<<: *base, optimizer: adamw, warmup_fraction: 0.05, beta2: 0.99, lr_scales.head: 4}
  - {<<: *adamw, decay: constant, omega: 2} # log-time decay at ω = 1 sums to 2.4
  - {<<: *base, ladder: qwen3, heads: 2, head_dim: 32}
  - {<<: *adamw, ladder: qwen3, heads: 2, head_dim: 32}
scales:
  smoke:
    axes: {heads: 2, seed: [0, 1]}
    lr: search
    search: {max_runs: 1}
  cpu:
    set: {trainer.max_steps: 14000}
    axes: {seed: [0, 1]}
    search: {max_runs: 3}
  paper:
    axes: {heads: 6}
    search: {max_runs: 6}
