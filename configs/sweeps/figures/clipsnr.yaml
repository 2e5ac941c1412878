extends: common
axes:
  optimizer: dana-star-mk4
  kappa: [0.25, 0.5, 0.75, 0.85, 1.0]
  clipsnr: [0.125, 0.5, 2, 8]
scales:
  smoke: {axes: {heads: 2, kappa: [0.5, 0.85], clipsnr: [0.5, 2]}}
  cpu: {axes: {heads: 3}, lr: [3.906e-3, 7.812e-3, 1.562e-2]}
  paper: {axes: {heads: 6}}
