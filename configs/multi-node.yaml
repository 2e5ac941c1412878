# Each node holds one copy of the model, sharded over its GPUs. A batch of 32 allows up to 32 GPUs.
trainer:
  accelerator: gpu
  devices: 8
  num_nodes: 4
  strategy: fsdp2-hybrid
