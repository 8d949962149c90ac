# The next observation's density at a likely next state.
_target_: torchsmc.twists.AuxiliaryTwist
proposal: null # or a _target_, whose mean is that state
power: 1.0 # under 1 flattens the twist
