extends: batches
search:
  carried_runs: [2, 14, 2]
  known:
    adamw: {lr: 7.8e-3, omega: 1, beta1: 0.9, warmup_fraction: 0.15}
    muon: {lr: 1.56e-2, omega: 1, momentum: 0.8, warmup_fraction: 0.05}
scales:
  smoke: {set: {batch_size: 4}, search: {max_runs: 2}}
  cpu: &measured
    set: {batch_size: 8}
    axes:
      - {optimizer: [adamw, adanaw, from-adamw, muon, muon-danaw], trainer.max_steps: [437, 3500]}
      - {optimizer: [adamw, muon], trainer.max_steps: 656}
  paper: *measured
