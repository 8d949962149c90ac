# @package _global_
# The running example at four particles, with an amortized twist and its tied proposal.
defaults:
  - override /proposal: tied
  - override /twist: recurrent_quadratic
  - override /objective: twist_recursion

smc:
  num_particles: 4
optimizer:
  lr: 1.0e-2
  schedule: { steps: 1500, final_factor: 0.01 }
evaluation:
  every_steps: 250
