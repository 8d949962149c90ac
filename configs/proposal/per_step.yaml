# Parameters for each step of one sequence. Set data.window=null, and score held-out data with
# evaluation.val.bootstrap=true evaluation.test.bootstrap=true.
_target_: torchsmc.proposals.PerStepProposal
num_steps: ${dims.steps}
state_dim: ${dims.state}
initial_scale: 2.0
