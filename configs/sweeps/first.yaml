# A first sweep: two optimizers at two very small sizes, about 40 short runs.
base: quickstart
set:
  head_dim: 16
  trainer.max_steps: -1 # 20 tokens a parameter
axes:
  optimizer: [adamw, adana]
  heads: [2, 3]
lr: search
search: {start: 1e-2}
