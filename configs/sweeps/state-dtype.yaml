# Does a state in bfloat16 end at the loss of one in float32? Each seed gives a pair of runs.
base: quickstart
set:
  head_dim: 16
  seq_len: 64
  batch_size: 8
  schedule: linear
  final_lr_fraction: 0
  warmup_fraction: 0.05
  omega: 1
  decay: log-time
  optimizer: adanaw
  model.compile: true
  data.path: torch-source
  data.val_tokens: 262144
  trainer.max_steps: 5000
  trainer.precision: 32-true
  trainer.val_check_interval: 1.0
  trainer.log_every_n_steps: 500
axes:
  - {ladder: enoki, heads: 3, optimizer_args.state_dtype: [float32, bfloat16], seed: [0, 1, 2]}
  - {ladder: qwen3, heads: 2, optimizer_args.state_dtype: [float32, bfloat16], seed: [0, 1, 2]}
lr: [7.8e-3]
