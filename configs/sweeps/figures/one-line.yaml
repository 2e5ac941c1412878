# A Llama's AdamW is tuned. ADanaW takes the winner's settings, and `from_adamw` converts it, with no tuning of their own.
base: quickstart
set:
  model.network: configs/networks/llama-1m.json
  data.path: data/prose-bpe # which `make prose` prepares
  data.val_tokens: 196608
  seq_len: 64
  batch_size: 8
  schedule: linear
  final_lr_fraction: 0
  warmup_fraction: 0.05
  beta2: 0.99
  model.compile: true
  trainer.precision: bf16-mixed
  trainer.val_check_interval: 1.0
  trainer.log_every_n_steps: 500
  checkpoint.keep: 1
tune:
  omega: [0.25, 0.5, 1, 2, 4, 8, 16]
  beta2: [0.9, 0.95, 0.99, 0.999, 0.9999]
  beta1: [0.3, 0.6, 0.8, 0.9, 0.95, 0.98]
search: {start: 3e-3, max_runs: 13, carried_runs: [5, 3], lr_alone: false, borrow: {adanaw: adamw, from-adamw: adamw}}
scales:
  smoke:
    set:
      model.network_args: {vocab_size: 320, hidden_size: 16, intermediate_size: 32, num_hidden_layers: 1}
      data.path: python-stdlib
      data.val_tokens: 4096
      model.compile: false
      trainer.precision: 32-true
    axes: {optimizer: [adamw, from-adamw], trainer.max_steps: [60, 120], seed: [0, 1]}
    search: {max_runs: 3, carried_runs: 1}
  cpu: &measured
    axes:
      - {optimizer: [adamw, adanaw, from-adamw], trainer.max_steps: [2500, 5000], seed: [0, 1, 2]}
      - {optimizer: adamw, trainer.max_steps: 7500, seed: [0, 1, 2]}
  paper: *measured # the paper has no such experiment
