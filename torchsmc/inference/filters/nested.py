"""Nested SMC: each particle draws its next state from an inner sampler over the state's entries."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution, MultivariateNormal

from torchsmc.blocks.copies import copied, merge, split
from torchsmc.core.base.tree import Tree, take, tree_map
from torchsmc.core.distributions.densities import into_support, log_density
from torchsmc.core.distributions.gaussian import ObservedGaussian, times
from torchsmc.core.distributions.laws import Joint, Law, map_parts, random_parts
from torchsmc.core.distributions.parameters import unexpand
from torchsmc.core.distributions.sampling import draw
from torchsmc.core.distributions.support import unwrap
from torchsmc.core.filtering import model_calls
from torchsmc.core.filtering.filter import Filter
from torchsmc.core.filtering.guiding import weighed
from torchsmc.core.filtering.layer import SMC
from torchsmc.core.filtering.potential import LogPotential
from torchsmc.core.interface.result import Result
from torchsmc.core.interface.step import Step
from torchsmc.core.interface.targets import FeynmanKac
from torchsmc.core.stepping.kernel import normalize
from torchsmc.core.stepping.settings import positive_int
from torchsmc.core.sweeping.sweep import sweep
from torchsmc.inference.common.paths import batch_for, forward_sweep
from torchsmc.inference.common.pausing import run_with_pauses

# Inner targets stay positive: an entry may look impossible only until later ones are drawn. The
# outer weight corrects for this, and finds any NaN.
_HANDICAP = 10.0  # nats under the entry's worst possible draw


@torch.no_grad()
def nested_smc(
    smc: SMC,
    y: Tree,
    *,
    num_inner_particles: int,
    lengths: Tensor | None = None,
    inputs: Tree = None,
    mask: Tree = None,
    static: Tree = None,
    history: bool = False,
    progress: bool = True,
) -> Result:
    """Filter a state of D entries, with an inner sampler of M particles for each of the N outer.

    The inner sampler takes in the entries one by one and targets the locally optimal proposal,
    ∝ f(xₜ) g(yₜ | xₜ). The outer particle takes one of its draws, with the weight

        Πₖ (1/M) Σⱼ wₖʲ,    an unbiased estimate of p(yₜ | x₁:ₜ₋₁),

    so Ẑ is unbiased for any M. Entries are drawn from the layer's proposal, or else the model's
    prior, which must be `Independent` or `MultivariateNormal` in each random part. The likelihood
    may be anything, but guides the inner sampler only if it is of those two kinds as well.

    Entries that do not interact are detected and sampled all at once, at a cost of N·M·D a step.
    Otherwise the model is called once for each entry. The other arguments and the result are
    the layer's; there are no gradients. After Ctrl-C, the result's `lengths` are the steps done.

    Example:
        >>> import torchsmc
        >>> smc = torchsmc.SMC(torchsmc.models.RunningExample(dim=20), num_particles=8)
        >>> _, y = smc.model.simulate(1, 5)
        >>> nested_smc(smc, y, num_inner_particles=16).particles.shape
        torch.Size([1, 8, 20])
    """
    batch = batch_for(smc, y, lengths, inputs, mask, static)
    kind = partial(_NestedFilter, positive_int(num_inner_particles, "num_inner_particles"))
    nested = forward_sweep(smc, batch, kind, compiled=False)
    return run_with_pauses("nested_smc", nested, every=1, history=history, shown=progress)


class _NestedFilter(Filter):
    def __init__(self, num_inner: int, *parts: Any) -> None:
        super().__init__(*parts)
        self.num_inner = num_inner

    def propose(self, prior: Law, past: Tree, step: Step) -> tuple[Tree, Tensor]:
        if not any(random_parts(prior)):
            return super().propose(prior, past, step)
        # Both are made once, so a prior or a proposal that draws for itself stays one law.
        proposal, guide = self.proposal_of(prior, past, step), type(self.proposal).__name__
        if isinstance(proposal, Joint):
            raise TypeError(
                f"Nested SMC draws each part of a state by itself, but {guide} joins several in "
                f"one distribution. Use another proposal, or none."
            )
        parts = prior, proposal, past, step
        single, many = _Entries(*parts, 1), _Entries(*parts, self.num_inner)
        sample = _sample_apart if single.are_separable() else _sample_in_turn
        draws, log_z, log_target = sample(many)
        x = tree_map(lambda leaf: leaf[0], many.state(draws))
        methods = self.model.written_as("prior", past is None), f"{guide}.forward"
        x, log_ratio = weighed(prior, proposal, x, methods, step)
        # The filter multiplies by the true g, which the inner target stood in for.
        return x, log_ratio + (log_z - log_target).reshape(step.shape)


class _Entries:
    """One step's densities for M copies of each outer particle, entry by entry.

    Draws are `[B·N, M, D]`, with entries that are independent under the proposal: those of the
    state itself, or the standard normals behind a `MultivariateNormal`. Parts lie side by side.
    """

    def __init__(self, prior: Law, proposal: Law, past: Tree, step: Step, copies: int) -> None:
        self.prior, self.proposal, self.step, self.copies = prior, proposal, step, copies
        self.shape = (math.prod(step.shape), copies)
        self.past, self.wide = copied(past, step, copies)
        self.parts = [part for (part,) in random_parts(proposal)]
        self.sizes = [part.event_shape.numel() for part in self.parts]
        for part in self.parts:
            if type(part) is not MultivariateNormal and unwrap(part).event_shape:
                raise TypeError(
                    f"Nested SMC draws a state entry by entry, so the proposal (or without one the "
                    f"prior) must be Independent or MultivariateNormal, not {part}."
                )

    def draw(self) -> Tensor:
        pieces = [self._draw(part) for part in self.parts]
        self.dtypes = [piece.dtype for piece in pieces]  # Side by side, labels become floats.
        return torch.cat(pieces, 2)

    def _draw(self, part: Distribution) -> Tensor:
        if type(part) is MultivariateNormal:
            return self.step.noise.normal((*self.shape, *part.event_shape))
        x = draw(part, (self.copies, *self.step.shape), self.step.noise)
        x = x.to(self.step.t.device, self.step.dtype if x.is_floating_point() else None)
        return x.movedim(0, 2).reshape(*self.shape, -1)

    def state(self, draws: Tensor) -> Tree:
        """`[M, B, N, *state]`."""
        pieces = zip(draws.transpose(0, 1).split(self.sizes, 2), self.dtypes, strict=True)

        def value(part: Distribution | Tensor) -> Tensor:
            if isinstance(part, Tensor):
                return part.expand(draws.shape[1], *part.shape)
            piece, dtype = next(pieces)
            piece = piece.reshape(-1, *self.step.shape, *part.event_shape).to(dtype)
            if type(part) is not MultivariateNormal:
                return piece
            return part.mean + times(unexpand(part.scale_tril, keep=2).to(piece), piece)

        return map_parts(value, self.proposal)

    def terms(self, draws: Tensor) -> Tensor:
        """`[B·N, M, D]`: each entry's share of log f·g / q."""
        x, step, size = self.state(draws), self.wide, draws.shape[-1]
        inside = tree_map(merge, into_support(self.prior, x))
        likelihood = model_calls.likelihood_of(inside, self.past, step)
        terms = draws.new_zeros(*step.shape, size, dtype=step.dtype)
        if type(likelihood) is LogPotential:  # It is known only once all entries are.
            terms[..., -1], likelihood = likelihood.score, likelihood.emission
        for part, y, mask in random_parts(likelihood, step.y, step.mask):
            terms = terms + _shares(part, y.to(step.dtype), mask, size, 2)
        terms = split(terms, self.copies)
        parts = random_parts(self.proposal, self.prior, x)
        for (guide, own, value), share in zip(parts, terms.split(self.sizes, 3), strict=True):
            if guide is not own:
                share.add_(_shares(own, value, None, share.shape[3], 3))
                share.sub_(_shares(guide, value, None, share.shape[3], 3))
        possible = terms.isfinite()
        worst = terms.where(possible, math.inf).amin(0).nan_to_num(posinf=0)
        return terms.where(possible, worst - _HANDICAP).movedim(0, 2).reshape(draws.shape)

    def are_separable(self) -> bool:
        """Whether, on trial draws, each term depends on its own entry alone.

        A wrong answer would cost variance, but no bias.
        """
        first, second = self.draw(), self.draw()
        mixed = torch.rand(first.shape, device=first.device) < 0.5
        expected = self.terms(first).where(mixed, self.terms(second))
        return torch.allclose(self.terms(first.where(mixed, second)), expected, 1e-4, 1e-4)


def _shares(
    law: Distribution, value: Tensor, observed: Tensor | None, size: int, axes: int
) -> Tensor:
    """A log density with `axes` leading axes, as conditionals spread over `size` entries."""
    base = unwrap(law)
    if type(law) is MultivariateNormal:
        gaussian = ObservedGaussian(observed, root=unexpand(law.scale_tril, keep=2))
        terms = gaussian.log_densities(value - law.loc)
    else:
        terms = log_density(base, value, observed)
        terms = terms.reshape(*terms.shape[:axes], -1)
    count = terms.shape[-1]
    if count == size:
        return terms
    places = (torch.arange(1, count + 1, device=terms.device) * size - 1) // count
    return terms.new_zeros(*terms.shape[:-1], size).index_add(-1, places, terms)


def _sample_apart(entries: _Entries) -> tuple[Tensor, Tensor, Tensor]:
    """A draw `[B·N, 1, D]`, the inner log Ẑ and the draw's log target, for separable entries.

    Backward simulation through the inner sampler then picks each entry by its own weights.
    """
    draws = entries.draw()
    terms = entries.terms(draws)
    log_weights, log_sums, _ = normalize(terms.mT)
    chosen = Categorical(logits=log_weights).sample()[:, None]
    log_z = (log_sums - math.log(draws.shape[1])).sum(1)
    return draws.gather(1, chosen), log_z, terms.gather(1, chosen).sum((1, 2))


def _sample_in_turn(entries: _Entries) -> tuple[Tensor, Tensor, Tensor]:
    """The same three, from a sweep over the entries."""
    typical = entries.draw().median(1, keepdim=True).values
    draws = entries.draw()
    inner = sweep(
        _InnerTargets(entries.terms, typical),
        num_steps=draws.shape[2],
        num_particles=draws.shape[1],
        batch_size=len(draws),
        data=draws.mT,
    )
    chosen = Categorical(logits=inner.log_weights).sample()[:, None]
    draw, log_target = take(inner.particles, chosen)
    return draw, inner.log_z, log_target[:, 0]


class _InnerTargets(FeynmanKac):
    """Step k targets the first k terms, with a typical value in each entry still to come."""

    def __init__(self, terms: Callable[[Tensor], Tensor], typical: Tensor) -> None:
        super().__init__()
        self.terms = terms
        self.typical = typical

    def start(self, step: Step) -> tuple[tuple[Tensor, Tensor], Tensor]:
        draws = self.typical.expand(*step.shape, -1)
        return self.extend((draws, draws.new_zeros(step.shape, dtype=step.dtype)), step)

    def extend(
        self, particles: tuple[Tensor, Tensor], step: Step
    ) -> tuple[tuple[Tensor, Tensor], Tensor]:
        draws, before = particles[0].clone(), particles[1]
        entry = int(step.t)
        draws[..., entry] = step.data[:, 0]
        after = self.terms(draws)[..., : entry + 1].sum(-1)
        return (draws, after), after - before
