# @package _global_
# A mixture proposal for the nonlinear benchmark, learned from the filter's own weighted particles.
defaults:
  - override /model: nonlinear_benchmark
  - override /proposal: mixture
  - override /objective: inclusive_kl

proposal: { num_components: 3, width: 48, depth: 3, innovation: false }
objective: { weights: step } # aims at the locally optimal proposal
data: { batch_size: 4, num_train: 256, num_val: 32, num_test: 64 }
smc: { num_particles: 16, ess_threshold: 1.0 }
optimizer:
  lr: 1.0e-2
  schedule: { steps: 1000, final_factor: 0.01 }
evaluation:
  every_steps: ${optimizer.schedule.steps} # log Z is too noisy here to pick a checkpoint by
  val: { num_particles: 100 }
  test: { num_particles: 100 }
