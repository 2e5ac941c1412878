# AdamW's heat maps of weight-decay.yaml at several sizes, with constant and with log-time decay.
extends: common
axes: {optimizer: [adamw, adamw-dw], omega: [1, 2, 4, 8]}
scales:
  smoke: {axes: {omega: [1, 4]}}
  cpu: {lr: [3.906e-3, 7.812e-3, 1.562e-2, 3.125e-2]}
  paper: {axes: {heads: [8, 10, 12, 14, 16]}, lr: [2.441e-4, 4.883e-4, 9.766e-4, 1.953e-3, 3.906e-3]}
