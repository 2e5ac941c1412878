# Does ADana's momentum do better on SOAP-Muon than on Muon? Both have muon-dana's winning settings of
# figures/headline.yaml, and seeds that it does not use. Run it in a clone, with --scale cpu.
extends: figures/long-runs
set: {omega: 2, kappa: 0.95, momentum: 0.9, lr_scales.embedding: 4, lr_scales.head: 0.5, warmup_fraction: 0.05}
scales:
  cpu:
    lr: [5.524e-3]
    axes: {optimizer: [muon-dana, benchmarks.candidates.soap_muon_dana], heads: 4, trainer.max_steps: 14000, seed: [1001, 1002]}
