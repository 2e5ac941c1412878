extends: common
axes:
  - {optimizer: [adamw, adana, log-adamw, log-nadamw]}
  - {optimizer: adana-no-gradient, kappa: 0.75}
scales:
  smoke: {axes: {heads: 2}}
  cpu: {axes: {heads: 3}}
  paper: {axes: {heads: 12}}
