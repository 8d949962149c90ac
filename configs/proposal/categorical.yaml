# For discrete states. Train it with objective=inclusive_kl or objective=amortized.
_target_: torchsmc.proposals.CategoricalProposal
num_states: ${oc.select:model.num_states,2} # the values of one label
state_dim: ${dims.state}
observation_dim: ${dims.observation}
past_dim: ${dims.past}
input_dim: ${dims.inputs}
num_classes: ${oc.select:model.num_classes,null}
width: 32
depth: 2
future_size: 0
memory_key: null
