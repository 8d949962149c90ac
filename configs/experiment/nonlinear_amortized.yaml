# @package _global_
# A mixture proposal for the nonlinear benchmark, learned from the model's own simulations.
defaults:
  - override /model: nonlinear_benchmark
  - override /proposal: mixture
  - override /objective: amortized

proposal: { num_components: 3, width: 48, depth: 3, innovation: false }
data: { batch_size: 32, num_train: 64, num_val: 32, num_test: 64 } # training draws its own
smc: { num_particles: 100, ess_threshold: 1.0 }
optimizer:
  lr: 1.0e-2
  schedule: { steps: 1000, final_factor: 0.01 }
evaluation:
  every_steps: ${optimizer.schedule.steps} # log Z is too noisy here to pick a checkpoint by
