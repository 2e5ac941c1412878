extends: batches
search:
  max_runs: 12
  carried_runs: [2, 11, 2]
  known:
    adamw: {lr: 1.1e-2, omega: 1, beta1: 0.8}
    muon: {lr: 2.2e-2, omega: 1, momentum: 0.9}
scales:
  smoke: {set: {batch_size: 8}, search: {max_runs: 2, carried_runs: 1}}
  cpu: &measured
    set: {batch_size: 64}
    axes:
      - {optimizer: [adamw, adanaw, from-adamw, muon, muon-danaw], trainer.max_steps: [437, 1750]}
      - {optimizer: [adamw, muon], trainer.max_steps: [656, 2625]}
  paper: *measured
