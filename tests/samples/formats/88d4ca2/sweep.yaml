set:
  data.path: corpus
  heads: 2
  model.head_dim: 4
  seq_len: 16
  batch_size: 2
  data.val_tokens: 80
  trainer.max_steps: 60
  trainer.precision: 32-true
  trainer.accelerator: cpu
  trainer.logger: false
  optimizer_args.fused: false
axes: {optimizer: [adamw, adana, from-adamw, soap]}
lr: [0.003, 0.01]
workers: 1
out: out
store: store
