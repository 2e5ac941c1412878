extends: common
axes:
  optimizer: [adamw, adana, dana-mk4]
  kappa: [0.75, 0.8, 0.85, 0.9]
scales:
  smoke: {axes: {kappa: [0.75, 0.85]}}
  cpu: {axes: {kappa: [0.45, 0.65, 0.85]}} # over so few steps, close values cannot be told apart
