extends: common
axes:
  optimizer: [adamw, adana, dana-mk4]
  kappa: [0.75, 0.8, 0.85, 0.9]
scales:
  smoke: {axes: {kappa: [0.75, 0.85]}}
  cpu: # over so few steps, close values cannot be told apart
    axes: {kappa: [0.25, 0.55, 0.85], seed: [0, 1, 2]}
  paper: {axes: {kappa: [0.75, 0.8, 0.85, 0.9, 1]}}
