# Its states are discrete: use proposal=bootstrap smc.gradient=stop_gradient, or a categorical
# proposal with objective=inclusive_kl.
_target_: torchsmc.models.HiddenMarkov
num_states: 3
observation_dim: ${dims.observation}
output: gaussian # gaussian, bernoulli, poisson, or categorical with num_classes
num_classes: null
initial_probs: null
transition_probs: null
emissions: null # null: spread around the data
emission_scales: 1.0
learn: true
