extends: common
axes:
  - {optimizer: [adamw, ademamix-dw]}
  - {optimizer: [adana, adana-2, adana-3, adana-4, adana-5, adana-6, adana-7], kappa: 0.75}
