# AdamW and Muon are tuned alike, and each drop-in takes its rival's winners with no tuning of its own.
# `make fig-pilot` times a few steps first, and then multiplies every max_steps by one factor to fill its time.
base: quickstart
set:
  data.path: python-packages
  schedule: linear
  final_lr_fraction: 0
  warmup_fraction: 0.05
  beta2: 0.99
  model.compile: true
  trainer.precision: bf16-mixed
  trainer.val_check_interval: 1.0
  trainer.log_every_n_steps: 100
  checkpoint.every_n_steps: null
  checkpoint.keep: 1
tune:
  momentum: [0.6, 0.8, 0.9, 0.95, 0.98]
  beta1: [0.6, 0.8, 0.9, 0.95, 0.98]
  omega: [0.25, 0.5, 1, 2, 4, 8]
search:
  max_runs: 10
  carried_runs: 3
  lr_alone: false
  known: {adamw: {lr: 2e-3, omega: 1}, muon: {lr: 4e-3, omega: 1}}
  borrow: {adanaw: adamw, muon-danaw: muon}
# The shortest budget comes first, seed by seed. The longest is the curve that the multipliers are read off.
axes:
  - {optimizer: [adamw, adanaw, muon, muon-danaw], trainer.max_steps: [1000, 2000], seed: [0, 1, 2]}
  - {optimizer: [adamw, muon], trainer.max_steps: 3000, seed: [0, 1, 2]}
scales:
  smoke:
    set:
      heads: 2
      head_dim: 4
      seq_len: 16
      batch_size: 8
      data.path: python-stdlib
      data.val_tokens: 256
      model.compile: false
      model.optimizer_args.fused: false
      trainer.precision: 32-true
    axes: {seed: [0, 1]}
    search: {max_runs: 2, carried_runs: 1}
    workers: 1
  cpu:
    set: {heads: 3, head_dim: 16, seq_len: 64, batch_size: 8, data.val_tokens: 131072}
    search: {known: {adamw: {lr: 8e-3, omega: 1}, muon: {lr: 1.6e-2, omega: 1}}}
  paper: # one GPU: 19M parameters, and 16,384 tokens a step
    set: {heads: 8, head_dim: 64, seq_len: 512, batch_size: 32, data.val_tokens: 1048576, trainer.accelerator: gpu}
    workers: 3 # so that the card works while a run starts or saves
