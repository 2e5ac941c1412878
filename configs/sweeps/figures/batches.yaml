# What the three files of fig-batches share. At each batch, AdamW and Muon are tuned alike, with the constant decay that
# torch's have, and the other three take their winners with no tuning of their own. The runs of AdamW and Muon alone
# extend the curves that the multipliers are read off.
extends: long-runs
set: {decay: constant, warmup_fraction: 0.05, beta2: 0.99}
tune:
  momentum: [0.3, 0.6, 0.8, 0.9, 0.95, 0.98]
  omega: [0.125, 0.25, 0.5, 1, 2, 4, 8, 16]
  beta1: [0.3, 0.6, 0.8, 0.9, 0.95, 0.98, 0.99]
search:
  lr_alone: false
  borrow: {adanaw: adamw, from-adamw: adamw, muon-danaw: muon}
axes: {seed: [0, 1, 2]}
scales:
  smoke:
    axes: {optimizer: [adamw, adanaw, from-adamw, muon, muon-danaw], heads: 2, trainer.max_steps: [40, 80], seed: [0, 1]}
    lr: search
  cpu: {axes: {heads: 4}}
  paper: {axes: {heads: 6}}
