# Keeps one of several draws from the prior, by weight. To draw from another proposal, add
# its config inside this one: +proposal@proposal.proposal=ukf
_target_: torchsmc.proposals.NestedProposal
num_candidates: 16
