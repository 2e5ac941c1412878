extends: batches
tune:
  warmup_fraction: [0.01, 0.05, 0.15, 0.4, 0.7]
  beta2: [0.8, 0.9, 0.95, 0.99, 0.999]
search:
  max_runs: 18
  carried_runs: 2
  known:
    adamw: {lr: 1.1e-2, omega: 1, beta1: 0.8, warmup_fraction: 0.15}
    muon: {lr: 3.1e-2, omega: 1, momentum: 0.9, warmup_fraction: 0.05}
scales:
  smoke: {set: {batch_size: 16}, search: {max_runs: 2, carried_runs: 1}}
  cpu: &measured
    set: {batch_size: 256}
    axes:
      - {optimizer: [adamw, adanaw, from-adamw, muon, muon-danaw], trainer.max_steps: 437}
      - {optimizer: [adamw, muon], trainer.max_steps: 656}
  paper: *measured
