# The twist learns by density-ratio estimation; the proposal and the model by the inclusive KL.
_target_: torchsmc.objectives.DensityRatio
num_negatives: 7
objective:
  _target_: torchsmc.objectives.InclusiveKL
  learn_model: ${learn_model}
