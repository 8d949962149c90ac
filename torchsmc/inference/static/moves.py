"""Metropolis moves for static models. Each proposes in the units of the cloud's own spread."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.distributions import Chi2

from torchsmc.core.base.tree import choose, tree_map
from torchsmc.inference.static.geometry import Geometry
from torchsmc.inference.static.model import Cloud, StaticModel

_MOST_LEAPS = 32
_JUMP_CHANCE = 0.15


@dataclass(frozen=True)
class Context:
    """All that the moves of one stage hold fixed."""

    model: StaticModel
    temperature: float
    geometry: Geometry
    half: Tensor  # [runs, N], the half of the cloud that each particle descends from


@dataclass(frozen=True)
class Move:
    """A proposal, which gives new particles and log q(back) / q(forth), and how to size it."""

    propose: Callable[[Cloud, Context, float], tuple[Cloud, Tensor | float]]
    best_acceptance: float | None  # None if the step size stays at one
    largest_step: float = 2.0

    def apply(self, cloud: Cloud, context: Context, step_size: float) -> tuple[Cloud, float]:
        """The particles after one Metropolis step, and the share that moved."""
        proposed, log_ratio = self.propose(cloud, context, step_size)
        gain = proposed.log_target(context.temperature) - cloud.log_target(context.temperature)
        accepted = torch.rand_like(gain).log() < gain + log_ratio
        return choose(accepted, proposed, cloud), float(accepted.float().mean())

    def retune(self, step_size: float, acceptance: float) -> float:
        """The step size to use after one that had this acceptance."""
        if self.best_acceptance is None:
            return step_size
        ratio = (acceptance + 0.1) / (self.best_acceptance + 0.1)
        return min(max(step_size * math.sqrt(ratio), 1e-9), self.largest_step)


def _random_walk(cloud: Cloud, context: Context, step_size: float) -> tuple[Cloud, float]:
    step = step_size * _walk_scale(cloud) * torch.randn_like(cloud.position)
    return context.model.evaluate(cloud.position + context.geometry.stretch(step, context.half)), 0


def _crank_nicolson(cloud: Cloud, context: Context, step_size: float) -> tuple[Cloud, Tensor]:
    """An autoregression that keeps a Student t fitted to the cloud.

    At step size one it is an independent draw, which mixes at once near a Gaussian target.
    """
    here = context.geometry.whiten(cloud.position, context.half)
    dim = here.shape[-1]
    tails = dim + 4
    energy = tails + here.square().sum(-1, keepdim=True)
    spread = (energy / Chi2(here.new_tensor(tails + dim)).sample(energy.shape)).sqrt()
    there = math.sqrt(1 - step_size**2) * here + step_size * spread * torch.randn_like(here)
    log_ratio = (tails + dim) / 2 * ((tails + there.square().sum(-1)) / energy[..., 0]).log()
    position = cloud.position + context.geometry.stretch(there - here, context.half)
    return context.model.evaluate(position), log_ratio


def _differential(cloud: Cloud, context: Context, step_size: float) -> tuple[Cloud, float]:
    """A step along the difference of two other particles.

    A pair from one mode has that mode's own scale, and a whole step along a pair from two modes
    jumps between them.
    """
    difference = context.geometry.anchor(context.half) - context.geometry.anchor(context.half)
    jump, size = torch.rand(2, *context.half.shape, 1, device=difference.device)
    factor = (_walk_scale(cloud) * 0.1**size).masked_fill(jump < _JUMP_CHANCE, 1)
    return context.model.evaluate(cloud.position + step_size * factor * difference), 0


def _hamiltonian(
    cloud: Cloud, context: Context, step_size: float, *, most_leaps: int
) -> tuple[Cloud, Tensor]:
    """Leapfrog steps for about a quarter of a Gaussian's period. A single one is MALA."""
    leaps = min(math.ceil(math.pi / 2 / step_size), most_leaps)
    size = step_size * (0.6 + 0.8 * torch.rand_like(cloud.past))[..., None]
    initial = momentum = torch.randn_like(cloud.position)
    cloud, force = _with_force(cloud.position, context)
    for _ in range(leaps):
        momentum = momentum + size / 2 * force
        step = context.geometry.stretch(size * momentum, context.half)
        cloud, force = _with_force(cloud.position + step, context)
        momentum = momentum + size / 2 * force
    return cloud, (initial.square() - momentum.square()).sum(-1) / 2


def _with_force(position: Tensor, context: Context) -> tuple[Cloud, Tensor]:
    with torch.inference_mode(False), torch.enable_grad():
        position = position.clone().requires_grad_()
        cloud = context.model.evaluate(position)
        (gradient,) = torch.autograd.grad(cloud.log_target(context.temperature).sum(), position)
    force = context.geometry.pull_back(gradient.nan_to_num(0, 0, 0), context.half)
    return tree_map(Tensor.detach, cloud), force


def _walk_scale(cloud: Cloud) -> float:
    """The best scale of a random walk on a standard normal."""
    return 2.38 / math.sqrt(cloud.position.shape[-1])


#: The moves that each name takes in turn.
MOVES = {
    "ensemble": (Move(_crank_nicolson, 0.3, largest_step=1.0), Move(_differential, None)),
    "random_walk": (Move(_random_walk, 0.25),),
    "mala": (Move(partial(_hamiltonian, most_leaps=1), 0.57),),
    "hmc": (Move(partial(_hamiltonian, most_leaps=_MOST_LEAPS), 0.75),),
}
