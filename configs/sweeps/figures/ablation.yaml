extends: common
axes:
  - {optimizer: [adamw, ademamix-dw]}
  - {optimizer: [adana, adana-2, adana-3, adana-4, adana-5, adana-6, adana-7], kappa: 0.75}
scales:
  cpu: {lr: [1.953e-3, 3.906e-3, 7.812e-3, 1.562e-2, 3.125e-2, 6.25e-2]} # a full search takes twice as long
