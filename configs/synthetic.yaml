# The synthetic figures at each scale.
smoke:
  {d: 10, v: 40, steps: 200, moe_d: 4, moe_steps: 50, moe_lr: 0.02, rhos: [1.0], kappas: [0.3, 0.6, 0.9], probabilities: [0.3, 0.1]}
cpu:
  d: 500
  v: 2000
  steps: 100000
  moe_d: 50
  moe_steps: 20000
  moe_lr: 0.02
  rhos: [1.0, 1.5]
  kappas: &kappas [0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0]
  probabilities: [0.3, 0.1, 0.03, 0.01, 0.003, 0.001]
paper:
  d: 500
  v: 2000
  steps: 1000000
  moe_d: 500
  moe_steps: 100000
  moe_lr: 0.02
  rhos: [1.0, 1.5]
  kappas: *kappas
  probabilities: [0.3, 0.1, 0.03, 0.01, 0.003, 0.001, 0.0003, 0.0001]
