extends: batches
search:
  max_runs: 12
  carried_runs: [2, 10, 2]
  known:
    adamw: {lr: 7.8e-3, omega: 1, beta1: 0.9}
    muon: {lr: 1.56e-2, omega: 1, momentum: 0.8}
scales:
  smoke: {set: {batch_size: 4}, search: {max_runs: 2, carried_runs: 1}}
  cpu: &measured
    set: {batch_size: 8}
    axes:
      - {optimizer: [adamw, adanaw, from-adamw, muon, muon-danaw], trainer.max_steps: [1750, 14000]}
      - {optimizer: [adamw, muon], trainer.max_steps: [2625, 21000]}
  paper: *measured
