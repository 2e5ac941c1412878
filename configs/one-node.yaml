# Every GPU of the node holds the whole model.
trainer:
  accelerator: gpu
  devices: 8
  strategy: ddp
