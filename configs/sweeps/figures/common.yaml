# What each scale means. The experiments beside this file extend it.
scales:
  smoke:
    base: quickstart
    set: {head_dim: 4, seq_len: 16, batch_size: 8, tokens_per_param: 1, data.val_tokens: 256, trainer.max_steps: -1}
    axes: {heads: [2, 3]}
    lr: [1e-2]
    workers: 1 # each further one would spend longer on starting than on its runs
  cpu:
    base: quickstart
    set:
      head_dim: 16
      seq_len: 64
      batch_size: 32
      model.compile: true
      trainer.precision: bf16-mixed # as in the paper; a figure takes 32-true on a CPU that would emulate it
      trainer.max_steps: -1
      trainer.log_every_n_steps: 50
    axes: {heads: [2, 3]}
    search: {start: 8e-3}
  paper:
    base: [enoki, one-node]
    axes: {heads: [6, 8, 10, 12, 14, 16, 18, 20, 22, 24]}
    search: {start: 2e-3}
