# A small Enoki on the source of Python's standard library, as bytes. Nothing is downloaded.
run_dir: runs/quickstart
model:
  ladder: enoki
  heads: 4
  head_dim: 32
  optimizer: adana
  lr: 2e-3
  default_omega: 4 # the paper's decay
data:
  path: python-stdlib
  seq_len: 128
  batch_size: 16
  val_tokens: 65536
trainer:
  devices: 1
  precision: 32-true # most laptops have no fast bfloat16
  max_steps: 800
