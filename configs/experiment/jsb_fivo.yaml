# @package _global_
# JSB Chorales with a VRNN of the size in Maddison et al. (2017): 32 units everywhere, one hidden
# layer in each network, no dropout, 4 particles and batches of 4.
defaults:
  - override /data: piano_roll
  - override /model: vrnn

data:
  batch_size: 4
model:
  output: bernoulli
  state_dim: 32
  hidden_size: 32
proposal:
  memory_key: summary
  past_dim: ${model.hidden_size}
  width: 32
  depth: 1
  innovation: false
smc:
  num_particles: 4
optimizer:
  lr: 5.0e-3
  betas: [0.9, 0.99]
  schedule: { steps: 4000, warmup_steps: 50 }
  average_decay: 0.99
evaluation:
  every_steps: 1000
  val: { num_particles: 32 }
  test: { num_particles: 128 }
