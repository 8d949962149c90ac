_target_: torchsmc.objectives.InclusiveKL
weights: auto # final, step, or auto: step under a twist and final without
learn_model: ${learn_model}
