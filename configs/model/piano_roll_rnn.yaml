# For 88-key piano rolls; it goes with proposal=piano_roll.
_target_: torchsmc.models.PianoRollRNN
state_dim: 12
hidden_size: 64
width: 128
dropout: 0.2
recall: 48
