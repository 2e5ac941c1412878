extends: common
set: {ladder: qwen3}
axes:
  optimizer: [adamw, adana]
scales:
  cpu:
    axes: {heads: [1, 2]}
  paper:
    axes:
      optimizer: [adamw, ademamix, adana, dana-mk4, dana-star-mk4]
      heads: [6, 8, 10, 12, 14, 16, 17]
    search: {max_heads: 10}
