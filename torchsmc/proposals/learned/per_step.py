"""A proposal with its own parameters for each step of one sequence."""

import math

import torch
from torch import Tensor, nn

from torchsmc.blocks import gaussians
from torchsmc.blocks.parts import Parts, PartsProposal, check_state_dim
from torchsmc.core.base.tree import Tree
from torchsmc.core.distributions.laws import Law
from torchsmc.core.filtering.batch import Batch
from torchsmc.core.interface.step import Step
from torchsmc.core.stepping.settings import positive_int


class PerStepProposal(PartsProposal):
    """qₜ(x) ∝ f(x | past) N(x; mₜ, diag sₜ²), for a Gaussian prior f (Naesseth et al., 2018).

    It never reads y, so it suits only the sequence that it was trained on, and it refuses steps
    past `num_steps`. `state_dim` counts the numbers in one state, and every s starts at
    `initial_scale`. The parameters are `mean` and `log_scale`, both `[num_steps, state_dim]`.

    Example:
        >>> import torchsmc
        >>> model = torchsmc.models.StochasticVolatility(3)
        >>> proposal = torchsmc.proposals.PerStepProposal(num_steps=20, state_dim=3)
        >>> smc = torchsmc.SMC(model, proposal=proposal, num_particles=4)
        >>> smc(model.simulate(1, 20)[1]).log_z.shape
        torch.Size([1])
    """

    def __init__(self, num_steps: int, state_dim: int, *, initial_scale: float = 2.0) -> None:
        super().__init__()
        if not initial_scale > 0:
            raise ValueError(f"initial_scale must be positive, not {initial_scale!r}.")
        shape = positive_int(num_steps, "num_steps"), positive_int(state_dim, "state_dim")
        self.mean = nn.Parameter(torch.zeros(shape))
        self.log_scale = nn.Parameter(torch.full(shape, math.log(initial_scale)))

    def encode(self, batch: Batch) -> tuple[Tensor, Tensor]:
        t = batch.t.where(batch.valid, 0)
        if (needed := int(t.max()) + 1) > len(self.mean):
            raise ValueError(
                f"PerStepProposal has parameters for {len(self.mean)} steps, but the data reach "
                f"step {needed}. It suits only the sequence that it was trained on: filter other "
                f"data without a proposal, or train an AmortizedProposal."
            )
        return self.mean[t].to(batch.dtype), self.log_scale.exp()[t].to(batch.dtype)

    def _guide(self, parts: Parts, past: Tree, step: Step) -> Law:
        prior, (mean, scale) = parts.gaussian(), step.context
        check_state_dim(prior, mean.shape[-1], "PerStepProposal")
        residual, slope = mean - gaussians.flat(prior.mean, prior), torch.ones_like(scale)
        if gaussians.is_diagonal(prior):
            whole = gaussians.condition_entries(prior, slope, residual, scale)
        else:
            whole = gaussians.condition(prior, slope.diag_embed(), residual, scale.diag_embed())
        return parts.from_gaussian(whole)
