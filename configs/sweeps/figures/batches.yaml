# What the four files of fig-batches share. At each batch, AdamW and Muon are tuned alike, with the constant decay that
# torch's have, and the other three take their winners with no tuning of their own. The points of AdamW and Muon alone
# extend the curves that the multipliers are read off.
extends: long-runs
set: {decay: constant, beta2: 0.99}
tune:
  momentum: [0.1, 0.3, 0.6, 0.8, 0.9, 0.95, 0.98]
  omega: [0.0625, 0.125, 0.25, 0.5, 1, 2, 4, 8, 16]
  warmup_fraction: [0.002, 0.01, 0.05, 0.15, 0.4, 0.7]
  beta1: [0.1, 0.3, 0.6, 0.8, 0.9, 0.95, 0.98, 0.99]
search:
  max_runs: 14
  carried_runs: 2
  lr_alone: false
  borrow: {adanaw: adamw, from-adamw: adamw, muon-danaw: muon}
axes: {seed: [0, 1, 2]}
scales:
  smoke:
    axes: {optimizer: [adamw, adanaw, from-adamw, muon, muon-danaw], heads: 2, trainer.max_steps: 60, seed: [0, 1]}
    lr: search
  cpu: {axes: {heads: 4}}
  paper: {axes: {heads: 6}}
