# Undamped momentum, with its strength tuned for each horizon, batch and size.
extends: common
set: {optimizer: adana, kappa: 0}
scales:
  smoke:
    axes: {heads: 2, trainer.max_steps: [50, 100], alpha_scale: [1e-3, 1e-2, 1e-1]}
  cpu:
    lr: [7.812e-3]
    axes:
      - {heads: 2, trainer.max_steps: [250, 1000, 4000], alpha_scale: &small [1e-3, 3e-3, 1e-2, 3e-2, 1e-1, 3e-1]}
      - {heads: 2, trainer.max_steps: 1000, batch_size: [8, 128], alpha_scale: *small}
      - {heads: 3, trainer.max_steps: 1000, alpha_scale: *small}
  paper:
    lr: [1e-3]
    axes:
      - {heads: 6, trainer.max_steps: [5000, 20000, 80000], alpha_scale: &large [3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2]}
      - {heads: 6, trainer.max_steps: 20000, batch_size: [128, 512], alpha_scale: *large}
      - {heads: [9, 12], trainer.max_steps: 20000, alpha_scale: *large}
