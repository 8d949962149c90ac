# For model=piano_roll_rnn.
_target_: torchsmc.proposals.PianoRollProposal
state_dim: ${dims.state}
hidden_size: ${model.hidden_size}
width: 128
