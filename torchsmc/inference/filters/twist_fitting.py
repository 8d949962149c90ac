"""Fits quadratic potentials to a sweep's particles, backwards in time.

Step t fits log ψ̄ₜ to log gₜ + log ψₜ; on the natural scale a fit degenerates as the dimension
grows. The least squares compare gradients rather than values. For a Gaussian cloud both have the
same solution, but a full quadratic in D numbers then needs about D particles and not D² / 2.
"""

import math

import torch
from torch import Tensor

from torchsmc.blocks import gaussians
from torchsmc.blocks.needs import overrides
from torchsmc.blocks.networks import flatten_features
from torchsmc.blocks.parts import Parts
from torchsmc.blocks.quadratic import Quadratic
from torchsmc.core.base.precision import widen
from torchsmc.core.base.tree import Tree, leaves, rebuild, tree_map
from torchsmc.core.distributions.laws import Law, by_name, random_parts, with_parts
from torchsmc.core.filtering import model_calls
from torchsmc.core.filtering.batch import Batch
from torchsmc.core.filtering.filter import Filter
from torchsmc.core.filtering.model_calls import Particles
from torchsmc.core.interface.result import Result
from torchsmc.core.interface.step import Step
from torchsmc.core.stepping.surroundings import step_settings
from torchsmc.inference.common.paths import step_at
from torchsmc.twists.per_step import given_past

_POWERS = (1.0, 0.5, 0.25, 0.1, 0.03, 0.01, 0.0)
_LEAST_ESS = 0.5


class FittingFilter(Filter):
    """The layer's targets. A model with a memory also records each particle's, as "past"."""

    @property
    def has_first_memory(self) -> bool:
        return overrides(self.model, "initial_memory")

    def move(self, past: Tree, shape: torch.Size | None, step: Step) -> tuple[Particles, Tensor]:
        if self.has_first_memory:
            step.record("past", past)
        return super().move(past, shape, step)

    def draw(self, proposal: Law, step: Step) -> Tree:
        if self.proposal is not None:
            return super().draw(proposal, step)
        tiltable = [gaussians.is_gaussian(part) for (part,) in random_parts(proposal)]
        if isinstance(proposal, torch.distributions.Distribution):
            gaussians.require_gaussian(proposal, "prior", self)
        elif step.previous is not None and not any(tiltable):
            raise TypeError(
                f"iterated_auxiliary_smc tilts the Gaussian parts of a state, but "
                f"{self.model.written_as('prior', False)} returns none."
            )
        return super().draw(proposal, step)


def fit_potentials(result: Result, batch: Batch, *, diagonal: bool) -> Quadratic:
    """The potentials `[B, T, *]` for the history of a `FittingFilter`. They are flat in padding."""
    assert result.history is not None
    history, targets = result.history, Filter(batch.model)
    schedule, valid = targets.schedule(batch), batch.valid
    states = [part for (part,) in by_name(history.particles)]  # as a twist lays them out
    state_dim = sum(math.prod(part.shape[3:]) for part in states)
    clouds = states, result.records.get("past")
    fits: list[Quadratic] = []
    later = None
    with step_settings(batch.dtype):
        for t in reversed(range(len(schedule))):
            step = step_at(targets, schedule, t, history.log_weights.shape[-1], batch.dtype)
            cloud = rebuild(clouds, [leaf[:, t] for leaf in leaves(clouds)])
            points, gradients, usable = _gradients(cloud, history.particles, step, later)
            weights = _tempered(history.log_weights[:, t], usable & valid[:, t, None])
            fits.append(_regress(points, gradients, weights, state_dim, diagonal))
            later = step.changed(context=fits[-1])
    padding = [tree_map(torch.zeros_like, fits[0])] * (batch.t.shape[1] - len(fits))
    return tree_map(lambda *steps: torch.cat(steps, 1), *fits[::-1], *padding)


@torch.enable_grad()
def _gradients(
    cloud: Tree, like: Tree, step: Step, later: Step | None
) -> tuple[Tensor, Tensor, Tensor]:
    """The points z = (x, past) `[B, N, Z]`, ∇ log(g ψ) at each, and whether that is finite."""
    points = flatten_features(cloud, step.dtype).detach().requires_grad_()
    parts = points.split([math.prod(leaf.shape[2:]) for leaf in leaves(cloud)], -1)
    x, past = tree_map(
        lambda leaf, part: part.reshape(leaf.shape) if leaf.is_floating_point() else leaf,
        cloud,
        rebuild(cloud, parts),
    )
    x = with_parts(like, x)
    likelihood = model_calls.likelihood_of(x, past, step)
    target = model_calls.log_likelihood(likelihood, step).expand(step.shape)
    if later is not None:
        memory = model_calls.absorb(x, likelihood, past, step).past
        law = model_calls.prior_of(memory, later)
        prior = Parts(law, None, later, step.model, gaussians.is_gaussian).gaussian()
        potential = given_past(later.context, prior.event_shape.numel(), memory, step.model)
        target = target + potential.log_mean(prior)
    gradients = torch.zeros_like(points)
    if target.requires_grad:
        (gradients,) = torch.autograd.grad(target.sum(), points, materialize_grads=True)
    usable = target.isfinite() & gradients.sum(-1).isfinite()
    return points.detach(), gradients.where(usable.unsqueeze(-1), 0), usable


def _tempered(log_weights: Tensor, usable: Tensor) -> Tensor:
    """Weights `[B, N]`, flattened until half of the usable particles count. Zero if none are."""
    log_weights = widen(log_weights).clamp(min=torch.finfo(torch.float32).min)
    powers = log_weights.new_tensor(_POWERS)[:, None, None]
    options = (powers * log_weights).masked_fill(~usable, -math.inf).softmax(-1).nan_to_num(0)
    enough = options.square().sum(-1) * _LEAST_ESS * usable.sum(-1) <= 1
    return options.take_along_dim(enough.int().argmax(0)[None, :, None], 0).squeeze(0)


def _regress(
    points: Tensor, gradients: Tensor, weights: Tensor, state_dim: int, diagonal: bool
) -> Quadratic:
    """The quadratic `[B, 1, *]` whose gradient is nearest to `gradients`, concave in the state."""
    dtype, weights = points.dtype, weights.unsqueeze(-1)
    resolution = 100 * torch.finfo(dtype).eps
    centre, slope = ((weights * v).sum(1, keepdim=True) for v in (points, gradients))
    deviations = points - centre
    spread = (weights * deviations.square()).sum(1, keepdim=True).sqrt()
    # A coordinate that the particles share, such as a past observation, tells nothing.
    unit = spread.reciprocal().where(spread > resolution * centre.abs(), 0)
    standard, response = deviations * unit, weights * (slope - gradients) * spread
    if diagonal:
        precision = (standard * response).sum(1, keepdim=True)
        precision[..., :state_dim].clamp_(min=0)
        precision = precision * unit.square()
    else:
        covariance = standard.mT @ (weights * standard)
        precision = _symmetric_fit(covariance, response.mT @ standard, resolution)
        values, axes = torch.linalg.eigh(precision[:, :state_dim, :state_dim])
        precision[:, :state_dim, :state_dim] = (axes * values.clamp(min=0).unsqueeze(1)) @ axes.mT
        precision = (precision * unit * unit.mT).unsqueeze(1)
    fit = Quadratic(centre, torch.zeros_like(centre[..., 0]), slope, precision)
    return tree_map(lambda leaf: leaf.to(dtype), fit)


def _symmetric_fit(covariance: Tensor, cross: Tensor, resolution: float) -> Tensor:
    """The symmetric Λ with Λ·covariance + covariance·Λ = cross + crossᵀ, where that fixes it."""
    values, axes = torch.linalg.eigh(covariance)
    sums = values.unsqueeze(-1) + values.unsqueeze(-2)
    rotated = axes.mT @ (cross + cross.mT) @ axes
    return axes @ (rotated / sums).where(sums > resolution, 0) @ axes.mT
