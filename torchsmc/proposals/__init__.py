"""Distributions to draw particles from, in place of the model's own."""

from torchsmc.proposals.amortized import AmortizedProposal
from torchsmc.proposals.categorical import CategoricalProposal
from torchsmc.proposals.flow import FlowProposal
from torchsmc.proposals.full_covariance import FullCovarianceProposal
from torchsmc.proposals.kalman import ExtendedKalmanProposal, UnscentedKalmanProposal
from torchsmc.proposals.laplace import LaplaceProposal
from torchsmc.proposals.mixture import MixtureProposal
from torchsmc.proposals.nested import NestedProposal
from torchsmc.proposals.optimal import LocallyOptimalProposal
from torchsmc.proposals.per_step import PerStepProposal
from torchsmc.proposals.piano_roll import PianoRollProposal
from torchsmc.proposals.tied import TiedProposal

__all__ = [
    "AmortizedProposal",
    "CategoricalProposal",
    "ExtendedKalmanProposal",
    "FlowProposal",
    "FullCovarianceProposal",
    "LaplaceProposal",
    "LocallyOptimalProposal",
    "MixtureProposal",
    "NestedProposal",
    "PerStepProposal",
    "PianoRollProposal",
    "TiedProposal",
    "UnscentedKalmanProposal",
]
