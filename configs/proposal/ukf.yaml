# An unscented Kalman update of each particle's prior. It has no parameters.
_target_: torchsmc.proposals.UnscentedKalmanProposal
kappa: null # null: max(3 - state size, 0)
beta: 2.0
