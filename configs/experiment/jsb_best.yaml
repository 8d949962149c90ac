# @package _global_
# JSB Chorales with a stochastic RNN that shares weights across pitch and recalls earlier phrases.
defaults:
  - override /data: piano_roll
  - override /model: piano_roll_rnn
  - override /proposal: piano_roll

data:
  batch_size: 8
smc:
  num_particles: 8
  ess_threshold: 1.0
optimizer:
  lr: 6.0e-3
  weight_decay: 0.05
  betas: [0.9, 0.99]
  schedule: { steps: 2500, warmup_steps: 50 }
  average_decay: 0.99
evaluation:
  every_steps: 500
  val: { num_particles: 32 }
  test: { num_particles: 128 }
