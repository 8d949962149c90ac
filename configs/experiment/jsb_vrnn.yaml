# @package _global_
# JSB Chorales with a VRNN, trained by VSMC.
defaults:
  - override /data: piano_roll
  - override /model: vrnn

data:
  batch_size: 8
model:
  output: bernoulli
  state_dim: 12
  hidden_size: 48
  width: 96
  decoder_depth: 2
  dropout: 0.15
proposal:
  memory_key: summary
  past_dim: ${model.hidden_size}
  width: 96
  innovation: false
smc:
  num_particles: 4
optimizer:
  lr: 6.0e-3
  weight_decay: 0.05
  betas: [0.9, 0.99]
  schedule: { steps: 2500, warmup_steps: 50 }
  average_decay: 0.99
evaluation:
  every_steps: 1000
  val: { num_particles: 32 }
  test: { num_particles: 128 }
