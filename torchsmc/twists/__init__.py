"""Potentials that tilt each step's target towards the observations still to come."""

from torchsmc.twists.auxiliary import AuxiliaryTwist, FullyAdaptedTwist
from torchsmc.twists.exact import ExactTwist
from torchsmc.twists.neural import NeuralTwist, RecurrentQuadraticTwist
from torchsmc.twists.per_step import QuadraticTwist

__all__ = [
    "AuxiliaryTwist",
    "ExactTwist",
    "FullyAdaptedTwist",
    "NeuralTwist",
    "QuadraticTwist",
    "RecurrentQuadraticTwist",
]
