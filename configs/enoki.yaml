# The paper's Enoki ladder. First: python -m lit_adana prepare fineweb --out data/fineweb
model:
  ladder: enoki
  heads: 6
  optimizer: adana
  lr: auto
  default_omega: 4 # the paper's decay
  compile: true
data:
  path: data/fineweb
  seq_len: 2048
  batch_size: 32
