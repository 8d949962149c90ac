# Parameters for each step of one sequence. Pair it with proposal=tied, set data.window=null, and
# score held-out data with evaluation.val.bootstrap=true evaluation.test.bootstrap=true.
_target_: torchsmc.twists.QuadraticTwist
num_steps: ${dims.steps}
state_dim: ${dims.state}
memory_dim: 0 # for a model with a memory: ${dims.past}, with diagonal: false
diagonal: true
initial_precision: 0.5
