_target_: torchsmc.models.DeepMarkov
observation_dim: ${dims.observation}
input_dim: ${dims.inputs}
state_dim: 8
output: gaussian # gaussian, bernoulli, poisson, or categorical with num_classes
num_classes: null
width: 64
decoder_depth: 2
