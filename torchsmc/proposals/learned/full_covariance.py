"""A learned Gaussian proposal with correlations of its own."""

from typing import Unpack

from torchsmc.blocks.frame import Frame
from torchsmc.blocks.parts import Parts
from torchsmc.core.base.tree import Tree
from torchsmc.core.distributions.laws import Law
from torchsmc.core.interface.step import Step
from torchsmc.core.stepping.settings import positive_int
from torchsmc.proposals.learned.base import LearnedProposal, NetworkOptions, bounded_stretch


class FullCovarianceProposal(LearnedProposal):
    """A Gaussian whose mean and whole Cholesky factor come from a network.

        qₜ = N(μ + L a, L S Sᵀ Lᵀ),    (a, S) = network(past, μ, yₜ, uₜ, future)

    for a prior with the mean μ and the covariance L Lᵀ. It starts at a = 0 and S = I. Use it where
    an observation ties entries of the state together. The arguments are those of
    `AmortizedProposal`.

    Example:
        >>> import torchsmc
        >>> model = torchsmc.models.LinearGaussian(emission_matrix=[[1.0, 1.0]])
        >>> smc = torchsmc.SMC(model, proposal=FullCovarianceProposal(2, 1), num_particles=8)
        >>> smc(model.simulate(4, 10)[1]).log_z.sum().backward()
    """

    def __init__(
        self, state_dim: int, observation_dim: int, **network: Unpack[NetworkOptions]
    ) -> None:
        size = positive_int(state_dim, "state_dim")
        super().__init__(state_dim, observation_dim, size + size * size, **network)

    def _guide(self, parts: Parts, past: Tree, step: Step) -> Law:
        frame, size = Frame(parts, past), self.network.state_dim
        outputs = self.network(parts.prior, past, step).to(step.dtype)
        shift, square = parts.pick(outputs[..., :size]), outputs[..., size:]
        square = parts.pick(parts.pick(square.unflatten(-1, (size, size))), -2)
        # Scaling each column by its own diagonal keeps the factor well conditioned as it shrinks.
        stretch = bounded_stretch(square.diagonal(dim1=-2, dim2=-1))
        root = square.tril(-1) * stretch.unsqueeze(-2) / frame.size**0.5 + stretch.diag_embed()
        return frame.gaussian(shift, root)
