# @package _global_
# A random walk seen through noise. The priors are weak, and follow the data's own scale.
model:
  _target_: torchsmc.models.for_chains.local_level
  initial_mean: ${measured.mean}
  initial_sd: ${measured.sd}
parameter_shape: [1]
priors:
  level_sd: { family: HalfCauchy, scale: "${measured.sd}" }
  noise_sd: { family: HalfCauchy, scale: "${measured.sd}" }
proposal:
  _target_: torchsmc.proposals.LocallyOptimalProposal
dtype: float64
