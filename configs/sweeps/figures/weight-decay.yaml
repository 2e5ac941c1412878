extends: common
axes:
  - {optimizer: adamw, omega: &omega [1, 2, 4, 8]}
  - {optimizer: adamw-dw, omega: *omega, horizon_ratio: [10, 100, .inf]}
  - {optimizer: adana, omega: *omega}
scales:
  smoke: {axes: {heads: 2}}
  cpu: {axes: {heads: 3}, lr: [3.906e-3, 7.812e-3, 1.562e-2, 3.125e-2]}
  paper: {axes: {heads: 6}, lr: [4.883e-4, 9.766e-4, 1.953e-3, 3.906e-3, 7.812e-3]}
