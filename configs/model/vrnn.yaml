_target_: torchsmc.models.VRNN
observation_dim: ${dims.observation}
input_dim: ${dims.inputs}
state_dim: 8
output: gaussian # gaussian, bernoulli, poisson, or categorical with num_classes
num_classes: null
cell: lstm # or gru
hidden_size: 32
width: null # null: hidden_size
decoder_depth: 1
dropout: 0.0
