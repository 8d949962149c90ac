_target_: torchsmc.objectives.VSMC
bound: vsmc # vsmc, iwae or elbo
learn_model: ${learn_model}
learn_twist: true
