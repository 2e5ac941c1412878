# The recipe that headline.yaml and claims.yaml share, so that they share runs too.
extends: common
set: {schedule: linear, final_lr_fraction: 0}
scales:
  cpu:
    set:
      batch_size: 8
      data.path: torch-source
      data.val_tokens: 524288
      trainer.val_check_interval: 1.0
      trainer.log_every_n_steps: 500
      checkpoint.keep: 1
