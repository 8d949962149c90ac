"""SMC²: data tempering in which each parameter particle runs a particle filter of its own."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsmc.core.base.tree import Tree
from torchsmc.core.filtering.model import SequenceModel
from torchsmc.core.filtering.parts import Proposal, Twist
from torchsmc.core.interface.result import Result, State
from torchsmc.core.stepping.settings import positive_int
from torchsmc.inference.common.paths import copies_of_sequence, forward_sweep
from torchsmc.inference.mcmc.chain_models import ChainModels, check_chain_axis
from torchsmc.inference.static.model import Cloud, StaticModel
from torchsmc.inference.static.movers import Mover
from torchsmc.inference.static.stages import StaticResult, run_tempering
from torchsmc.inference.static.targets import Tempering

# A move that leaves θ alone is accepted this often when log Ẑ has a variance of about 1.4.
_LEAST_ACCEPTANCE = 0.4


@dataclass(frozen=True)
class SMCSquaredResult(StaticResult):
    """A `StaticResult`, with the filter of each parameter particle.

    Attributes:
        states: `[runs · N, M, *state]`, where M is the number of inner particles at the end.
        state_log_weights: `[runs · N, M]`, normalized for each θ.

    Example:
        >>> import torch, torchsmc
        >>> def make_model(theta): return torchsmc.models.RunningExample(r=theta[:, None])
        >>> prior = torch.distributions.LogNormal(torch.zeros(1), 0.5)
        >>> out = smc_squared(make_model, prior, torch.ones(2, 1), num_particles=16)
        >>> weights = (out.log_weights[:, None] + out.state_log_weights).exp()
        >>> torch.einsum("nm,nmd->d", weights, out.states).shape  # the mean of the last state
        torch.Size([1])
    """

    states: Tensor
    state_log_weights: Tensor


def smc_squared(
    make_model: Callable[[Tensor], SequenceModel],
    prior: Distribution,
    y: Tensor,
    *,
    num_particles: int,
    num_inner_particles: int = 32,
    max_inner_particles: int | None = None,
    proposal: Proposal | None = None,
    twist: Twist | None = None,
    inputs: Tensor | None = None,
    mask: Tensor | None = None,
    ess_target: float = 0.5,
    num_moves: int | None = None,
    num_runs: int = 1,
    compiled: bool = False,
    progress: bool = True,
) -> SMCSquaredResult:
    """The posterior of a sequence model's parameters, and the evidence, as the data come in.

    Each of N values of θ is weighed by its own filter's estimate of p(yₜ | y₁:ₜ₋₁, θ), and moved by
    PMMH steps. The targets are exact for any number M of inner particles. M doubles, up to
    `max_inner_particles` (by default 32 times the first M), when the filters' noise holds the
    moves up.

    `make_model(theta [C, P])` serves all values in one batch, and `y [T, *]`, `inputs` and `mask`
    are one sequence, as for `pmmh`. The result's `log_evidences [T]` are log p(y₁:ₜ); under a
    twist all but the last belong to the twisted targets. `compiled` takes the fast path, which
    compiles anew for each M. See `data_tempered_smc` for the rest.

    Example:
        >>> import torch, torchsmc
        >>> def make_model(theta):
        ...     return torchsmc.models.RunningExample(phi=theta[:, None], learn=False)
        >>> prior = torch.distributions.Uniform(-torch.ones(1), torch.ones(1))
        >>> y = torch.tensor([[0.3], [1.1], [2.4]])
        >>> smc_squared(make_model, prior, y, num_particles=64).log_evidences.shape
        torch.Size([3])
    """
    first = positive_int(num_inner_particles, "num_inner_particles")
    most = 32 * first if max_inner_particles is None else max_inner_particles
    if positive_int(most, "max_inner_particles") < first:
        raise ValueError(f"max_inner_particles={most} is under num_inner_particles={first}.")
    count = positive_int(num_runs, "num_runs") * positive_int(num_particles, "num_particles")
    options = {"num_particles": first, "proposal": proposal, "twist": twist}
    models = ChainModels(make_model, copies_of_sequence(count, y, inputs, mask), options, compiled)
    model = _FilterLikelihoods(prior, models, most)
    targets = Tempering(model, Mover("ensemble", num_moves), ess_target=ess_target)
    result, cloud = run_tempering(
        targets, "smc_squared", num_particles=num_particles, num_runs=num_runs, progress=progress
    )
    particles, log_weights = cloud.memory
    return SMCSquaredResult(
        **vars(result),
        states=particles.x.flatten(0, 1),
        state_log_weights=log_weights.flatten(0, 1),
    )


class _FilterLikelihoods(StaticModel):
    """Factor t is a filter's estimate of p(yₜ | y₁:ₜ₋₁, θ); the memory is that filter's state.

    To change M, one more factor comes between two observations: Ẑ of a new, larger filter over Ẑ
    of the old. It is tempered like any other, since at one stroke it would leave few particles.
    Both targets have the same mass, so it does not count towards the evidence.
    """

    is_noisy = True

    def __init__(self, prior: Distribution, models: ChainModels, largest_size: int) -> None:
        super().__init__(prior, models.data[0].shape[1])
        self.models, self.largest_size = models, largest_size
        self.size = self.old_size = models.options["num_particles"]
        self.should_grow = False

    def terms(self, theta: Tensor) -> tuple[Tensor, Tensor, Tree]:
        new = self._filter(theta, self.size)
        if self.counts:
            return new.log_z_steps[:, :-1].sum(1), new.log_z_steps[:, -1], _memory(new)
        old = self._filter(theta, self.old_size).log_z
        return old, new.log_z - old.where(old > -math.inf, 0), _memory(new)

    def next_terms(self, theta: Tensor, past: Tensor, memory: Tree) -> tuple[Tensor, Tree]:
        self.counts, self.should_grow = not self.should_grow, False
        if not self.counts:
            self.old_size, self.size = self.size, min(2 * self.size, self.largest_size)
            new = self._filter(theta, self.size)
            return new.log_z - past, _memory(new)
        self.factor += 1
        times = torch.full((len(theta),), self.factor, device=memory[1].device)
        new = self._filter(theta, self.size, State(memory[0], memory[1], times))
        return new.log_z, _memory(new)

    def review(self, cloud: Cloud, temperature: float) -> None:
        if self.counts and not self.should_grow and self.size < self.largest_size:
            again = self.evaluate(cloud.position)
            log_ratio = again.log_target(temperature) - cloud.log_target(temperature)
            self.should_grow = bool(log_ratio.clamp(max=0).exp().nanmean() < _LEAST_ACCEPTANCE)

    def _filter(self, theta: Tensor, size: int, state: State | None = None) -> Result:
        """Up to the current observation: from the start, or the one step on from `state`."""
        y = self.models.data[0]
        built = self.models.build(theta.to(y.device, y.dtype if y.is_floating_point() else None))
        assert built is not None
        smc, batch = built
        if self.factor < 2:
            check_chain_axis(smc, batch)
        sweep = forward_sweep(smc, batch, num_particles=size)
        sweep.targets.raises_on_faults = False
        return sweep.window(0 if state is None else self.factor, self.factor + 1, state).run()


def _memory(result: Result) -> Tree:
    return result.state.particles, result.state.log_weights
