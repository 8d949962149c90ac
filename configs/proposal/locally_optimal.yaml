# For Gaussian models whose observation is linear in the state. It has no parameters.
_target_: torchsmc.proposals.LocallyOptimalProposal
