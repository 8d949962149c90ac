# A spline flow, which needs zuko. From state_dim on, the keys are those of amortized.yaml.
_target_: torchsmc.proposals.FlowProposal
num_transforms: 2
num_bins: 8
context_size: 16
state_dim: ${dims.state}
observation_dim: ${dims.observation}
past_dim: ${dims.past}
input_dim: ${dims.inputs}
num_classes: ${oc.select:model.num_classes,null}
width: 32
depth: 2
future_size: 0
memory_key: null
innovation: true
