"""Distributions to draw particles from, in place of the model's own."""

from torchsmc.proposals.amortized import AmortizedProposal
from torchsmc.proposals.optimal import LocallyOptimalProposal
from torchsmc.proposals.per_step import PerStepProposal

__all__ = [
    "AmortizedProposal",
    "LocallyOptimalProposal",
    "PerStepProposal",
]
