extends: common
axes:
  - {optimizer: adamw}
  - {optimizer: adana, kappa: [0.75, 0.8, 0.85, 0.9]}
  - {optimizer: dana-mk4, kappa: [0.75, 0.85]}
