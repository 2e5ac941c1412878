extends: common
axes:
  - {optimizer: adamw}
  - {optimizer: [adana, adana-2, adana-3, adana-4, adana-5, adana-6, adana-7, ademamix-dw], kappa: 0.75}
scales:
  cpu:
    axes: {seed: [0, 1, 2]}
    tune: lr
    search: {max_runs: 8, carried_runs: 4}
