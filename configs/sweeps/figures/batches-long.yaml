# The largest batch in a long run, which repeats no data. AdamW's search starts from the winner of a trial search.
extends: batches
search:
  max_runs: 10
  known:
    adamw: {lr: 2.2e-2, omega: 4, beta1: 0.9, warmup_fraction: 0.15}
    muon: {lr: 3.1e-2, omega: 4, momentum: 0.9, warmup_fraction: 0.05}
scales:
  smoke: {set: {batch_size: 16}, axes: {trainer.max_steps: 90}, search: {max_runs: 2}}
  cpu:
    set: {batch_size: 256, data.micro_batch_size: 32} # faster on a CPU than the whole batch at once
    axes: &measured {optimizer: [adamw, adanaw, from-adamw, muon, muon-danaw], trainer.max_steps: 1500}
  paper:
    set: {batch_size: 256}
    axes: *measured
