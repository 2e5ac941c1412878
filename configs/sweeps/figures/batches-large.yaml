extends: batches
tune:
  beta2: [0.8, 0.9, 0.95, 0.99, 0.999]
search:
  max_runs: 17
  known:
    adamw: {lr: 1.1e-2, omega: 0.5, beta1: 0.8, warmup_fraction: 0.4}
    muon: {lr: 3.1e-2, omega: 0.5, momentum: 0.8, warmup_fraction: 0.05}
scales:
  smoke: {set: {batch_size: 16}, search: {max_runs: 2}}
  cpu: &measured
    set: {batch_size: 256}
    axes:
      - {optimizer: [adamw, adanaw, from-adamw, muon, muon-danaw], trainer.max_steps: 109}
  paper: *measured
