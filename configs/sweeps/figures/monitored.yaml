extends: common
set:
  trainer.callbacks:
    - {class_path: lit_adana.callbacks.TauMonitor, init_args: {every_n_steps: 100}}
    - {class_path: lit_adana.callbacks.SNRMonitor, init_args: {every_n_steps: 20}}
    - {class_path: lit_adana.callbacks.SpectrumMonitor} # the first, the middle and the last block
axes:
  optimizer: dana-star-mk4
scales:
  smoke: {axes: {heads: 4}}
  cpu: {axes: {heads: 4}, lr: [7.812e-3]}
  paper: {axes: {heads: 12}, lr: auto}
