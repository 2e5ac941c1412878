# lightning.pytorch==2.6.6
seed_everything: 0
trainer:
  accelerator: cpu
  strategy: auto
  devices: '1'
  num_nodes: 1
  precision: 32-true
  logger: false
  callbacks:
  - class_path: support.SignalAt
    init_args:
      step: 3
      name: SIGTERM
      rank: 0
      group: false
  fast_dev_run: false
  max_epochs: null
  min_epochs: null
  max_steps: 6
  min_steps: null
  max_time: null
  limit_train_batches: null
  limit_val_batches: null
  limit_test_batches: null
  limit_predict_batches: null
  overfit_batches: 0.0
  val_check_interval: 0.1
  check_val_every_n_epoch: 1
  num_sanity_val_steps: 0
  log_every_n_steps: 10
  enable_checkpointing: false
  enable_progress_bar: null
  enable_model_summary: false
  accumulate_grad_batches: 1
  gradient_clip_val: null
  gradient_clip_algorithm: null
  deterministic: null
  benchmark: null
  inference_mode: false
  use_distributed_sampler: false
  profiler: null
  detect_anomaly: false
  barebones: false
  plugins: null
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  default_root_dir: null
  enable_autolog_hparams: true
  model_registry: null
model:
  ladder: enoki
  heads: 2
  head_dim: 4
  vocab_size: null
  optimizer: dana-star
  optimizer_args:
    fused: false
  lr: 0.01
  lr_law: null
  tokens_per_param: 20.0
  schedule: cosine
  warmup_fraction: 0.02
  final_lr_fraction: 0.1
  cooldown_fraction: 0.2
  grad_clip: 0.5
  z_loss: 0.0
  compile: false
  activation_checkpointing: false
data:
  path: corpus
  seq_len: 16
  batch_size: 4
  micro_batch_size: null
  val_tokens: 4194304
  num_workers: 0
run_dir: whole
ckpt_path: null
checkpoint:
  every_n_steps: 1000
  every_minutes: 30.0
  keep: 3
