# Trains the proposal on fresh simulations from the model, in the shape of the data's batches.
_target_: torchsmc.objectives.AmortizedInference
learn_model: false
