# The twist learns from its recursion; the proposal and the model by the bound.
_target_: torchsmc.objectives.TwistRecursion
num_particles: null # of the twist's own sweep; null: as in the layer
objective:
  _target_: torchsmc.objectives.VSMC
  learn_model: ${learn_model}
