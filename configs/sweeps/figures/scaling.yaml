extends: common
axes:
  optimizer: [adamw, adamw-dw, adana, dana-star-mk4, muon, muon-dana]
scales:
  smoke:
    axes: {optimizer: [adamw, adana], heads: [2, 3, 4]}
    lr: [3e-3, 1e-2, 3e-2]
  cpu:
    axes: {heads: [2, 3, 4, 5], seed: [0, 1, 2]}
    search: {max_heads: 4}
  paper:
    axes:
      optimizer: [adamw, adamw-dw, ademamix, muon, adana, dana-mk4, dana-star-mk4, muon-dana]
      heads: [6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 28, 32, 36, 40]
    search: {max_heads: 24}
