# A network shifts and stretches the model's own distribution.
_target_: torchsmc.proposals.AmortizedProposal
state_dim: ${dims.state}
observation_dim: ${dims.observation}
past_dim: ${dims.past}
input_dim: ${dims.inputs}
num_classes: ${oc.select:model.num_classes,null}
width: 32
depth: 2
future_size: 0 # more than 0: a backward LSTM of this size reads the later observations
innovation: true
memory_key: null # read only this entry of the model's memory, and set past_dim to its size
