# A network over the particle and a backward LSTM, for any model and proposal.
_target_: torchsmc.twists.NeuralTwist
observation_dim: ${dims.observation}
past_dim: ${dims.past}
input_dim: ${dims.inputs}
num_classes: ${oc.select:model.num_classes,null}
width: 32
depth: 1
future_size: 32
memory_key: null # read only this entry of the memory, and set past_dim to its size
