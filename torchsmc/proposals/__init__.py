"""Distributions to draw particles from, in place of the model's own."""

from torchsmc.proposals.analytic.laplace import LaplaceProposal
from torchsmc.proposals.analytic.linearized import ExtendedKalmanProposal, UnscentedKalmanProposal
from torchsmc.proposals.analytic.nested import NestedProposal
from torchsmc.proposals.analytic.optimal import LocallyOptimalProposal
from torchsmc.proposals.learned.amortized import AmortizedProposal
from torchsmc.proposals.learned.categorical import CategoricalProposal
from torchsmc.proposals.learned.flow import FlowProposal
from torchsmc.proposals.learned.full_covariance import FullCovarianceProposal
from torchsmc.proposals.learned.mixture import MixtureProposal
from torchsmc.proposals.learned.per_step import PerStepProposal
from torchsmc.proposals.learned.piano_roll import PianoRollProposal
from torchsmc.proposals.learned.tied import TiedProposal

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
