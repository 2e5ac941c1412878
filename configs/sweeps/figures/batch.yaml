extends: common
axes:
  optimizer: [adamw, adana, dana-star-mk4]
scales:
  smoke: {axes: {optimizer: [adamw, adana, muon], batch_size: [8, 16]}}
  cpu: {axes: {batch_size: [32, 128]}}
  paper:
    axes:
      - {batch_size: [32, 256, 512]}
      - {optimizer: muon, batch_size: 256}
