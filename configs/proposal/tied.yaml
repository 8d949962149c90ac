# The prior times the twist's own potential: twist=exact, quadratic or recurrent_quadratic.
_target_: torchsmc.proposals.TiedProposal
