# A Gaussian at the mode of each particle's posterior. It has no parameters.
_target_: torchsmc.proposals.LaplaceProposal
num_iterations: 3
