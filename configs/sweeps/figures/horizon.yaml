# One size at growing token budgets.
extends: tuned
scales:
  smoke:
    axes: {heads: 2, trainer.max_steps: [60, 120]}
  cpu:
    set: {batch_size: 8}
    axes:
      - {heads: 3, trainer.max_steps: [875, 3500, 14000]}
      # Every multiplier is read off AdamW's curve, which bends too much for points a factor of 4 apart.
      - {optimizer: adamw, heads: 3, trainer.max_steps: [1750, 7000, 28000]}
  paper:
    axes: {heads: 6, tokens_per_param: [20, 80, 320]}
