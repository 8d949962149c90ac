"""Nested importance sampling (Naesseth, Lindsten and Schön 2015)."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Categorical

from torchsmc.blocks.copies import copied, split
from torchsmc.core.base.precision import at_least_single
from torchsmc.core.base.tree import Tree, align, tree_map
from torchsmc.core.distributions.laws import Law, event_shapes
from torchsmc.core.distributions.sampling import draw
from torchsmc.core.filtering import model_calls
from torchsmc.core.filtering.batch import Batch
from torchsmc.core.filtering.filter import Filter
from torchsmc.core.filtering.parts import Proposal, WeightedProposal
from torchsmc.core.interface.step import Ledger, Step
from torchsmc.core.stepping.settings import positive_int


class NestedProposal(WeightedProposal):
    """Each particle draws M candidates from another proposal, and keeps one by its weight.

        wʲ = f(xʲ) g(yₜ | xʲ) ψₜ(xʲ) / q(xʲ),    P(keep j) ∝ wʲ,    the step's weight is Σⱼ wʲ / M

    As M grows this becomes the locally optimal proposal, for any model, and Ẑ is unbiased at every
    M. A step costs as much as one with M·N particles. The choice of a candidate is a small
    resampling step, and the layer's gradient rule treats it as one. There is no density, so the
    inclusive KL, the amortized objective and the marginal filter cannot use it.

    Args:
        proposal: Gives q. None draws the candidates from the prior.
        num_candidates: M.

    Example:
        >>> import torch, torchsmc
        >>> model = torchsmc.models.NonlinearBenchmark()
        >>> inner = torchsmc.proposals.UnscentedKalmanProposal()
        >>> proposal = NestedProposal(inner, num_candidates=8)
        >>> torchsmc.SMC(model, proposal=proposal, num_particles=8)(torch.ones(3, 4)).log_z.shape
        torch.Size([3])
    """

    def __init__(self, proposal: Proposal | None = None, *, num_candidates: int = 16) -> None:
        super().__init__()
        if proposal is not None and not isinstance(proposal, Proposal):
            raise TypeError(f"proposal must be a torchsmc.Proposal or None, not {proposal!r}.")
        self.proposal = proposal
        self.num_candidates = positive_int(num_candidates, "num_candidates")

    def encode(self, batch: Batch) -> Tree:
        return None if self.proposal is None else self.proposal.encode(batch)

    def initialize_from_data(self, y: Tree) -> None:
        """Pass the training data `y [B, T, *]` on to the inner proposal, if it wants them."""
        if initialize := getattr(self.proposal, "initialize_from_data", None):
            initialize(y)

    def draw_weighted(self, prior: Law, past: Tree, step: Step) -> tuple[Tree, Tensor]:
        count = self.num_candidates
        past, wide = copied(past, step, count)
        candidates = self._candidates(past, event_shapes(prior), wide)
        x, log_ratios, log_weights = tree_map(lambda leaf: split(leaf, count), candidates)
        _hand_up(wide.ledger, step.ledger, count)

        # If no candidate has weight, any of them will do.
        hopeless = (log_weights == -math.inf).all(0)
        log_chances = log_weights.masked_fill(hopeless, 0).log_softmax(0)
        kept = draw(Categorical(log_chances.exp().movedim(0, -1)), step.shape, step.noise)[None]
        log_chance = log_chances.gather(0, kept)[0]
        if torch.is_grad_enabled() and log_chance.requires_grad:
            step.ledger.selections.append(log_chance)
        # Once the layer has multiplied by g·ψ, this is the mean of the candidates' weights.
        log_ratio = log_ratios.gather(0, kept)[0] - log_chance - math.log(count)
        return tree_map(lambda leaf: leaf.take_along_dim(align(kept, leaf), 0)[0], x), log_ratio

    def _candidates(self, past: Tree, shape: Any, step: Step) -> tuple[Tree, Tensor, Tensor]:
        """A state for each of the step's particles, its log f / q, and its log f·g·ψ / q."""
        inner = Filter(step.model, self.proposal, step.twist)
        x, log_ratio = inner.propose(model_calls.prior_of(past, step, shape), past, step)
        likelihood = model_calls.likelihood_of(x, past, step)
        log_ratio = log_ratio.expand(step.shape)
        log_weight = log_ratio + model_calls.log_likelihood(likelihood, step)
        if step.twist is not None:
            memory = inner.absorb(x, likelihood, past, step).past
            log_weight = log_weight + inner.log_twist(memory, step)
        return x, log_ratio, log_weight.to(at_least_single(log_weight.dtype))


def _hand_up(candidates: Ledger, particles: Ledger, count: int) -> None:
    """Tell the gradient rule of the candidates' draws, as draws of the particles they serve."""
    for name in "draws", "imputations", "selections":
        terms = getattr(candidates, name)
        getattr(particles, name).extend(split(term, count).sum(0) for term in terms)
    particles.learned_draw |= candidates.learned_draw
    particles.sampled += candidates.sampled
    for flags in candidates.faults:
        whole = flags.dim() == 2 and flags.shape[1] > 1
        particles.faults.append(split(flags, count).any(0) if whole else flags)
