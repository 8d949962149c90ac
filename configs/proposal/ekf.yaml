# An extended Kalman update of each particle's prior. It has no parameters.
_target_: torchsmc.proposals.ExtendedKalmanProposal
