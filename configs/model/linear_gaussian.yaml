# A number or a list stands for a diagonal matrix; a list of lists is a full one.
_target_: torchsmc.models.LinearGaussian
state_dim: ${dims.observation}
observation_dim: ${dims.observation}
input_dim: ${dims.inputs}
initial_mean: 0.0
initial_covariance: 1.0
transition_matrix: 0.9
transition_input_matrix: 0.0
transition_offset: 0.0
transition_covariance: 1.0
emission_matrix: 1.0
emission_input_matrix: 0.0
emission_offset: 0.0
emission_covariance: 1.0
learn: true # or the names of the values that may be learned
