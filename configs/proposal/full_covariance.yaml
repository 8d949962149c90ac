# A Gaussian with learned correlations. The keys are those of amortized.yaml.
_target_: torchsmc.proposals.FullCovarianceProposal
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
