extends: batches
search:
  known:
    adamw: {lr: 1.1e-2, omega: 1, beta1: 0.8, warmup_fraction: 0.15}
    muon: {lr: 2.2e-2, omega: 1, momentum: 0.8, warmup_fraction: 0.05}
scales:
  smoke: {set: {batch_size: 8}, search: {max_runs: 2}}
  cpu: &measured
    set: {batch_size: 64}
    axes:
      - {optimizer: [adamw, adanaw, from-adamw, muon, muon-danaw], trainer.max_steps: 437}
  paper: *measured
