set:
  data.path: corpus
  heads: 2
  model.head_dim: 4
  seq_len: 16
  batch_size: 2
  data.val_tokens: 80
  trainer.max_steps: 20
  trainer.accelerator: cpu
  trainer.precision: 32-true
  trainer.logger: false
  trainer.callbacks: [lit_adana.callbacks.SNRMonitor]
  model.optimizer_args.fused: false
axes: {optimizer: [adamw, adana]}
lr: [0.003]
workers: 1
out: out
store: store
