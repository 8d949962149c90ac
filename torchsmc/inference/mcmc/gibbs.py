"""Particle Gibbs: parameters given a path, and a path given the parameters, in turn."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor
from torch.distributions import Distribution

from torchsmc.blocks import needs
from torchsmc.core.base.tree import Tree, choose, tree_map
from torchsmc.core.filtering.model import SequenceModel
from torchsmc.core.filtering.parts import Proposal, Twist
from torchsmc.core.interface.resampling import Resampler
from torchsmc.core.stepping.settings import positive_int
from torchsmc.inference.common.paths import Path, PathDensity, copies_of_sequence, recomputed_one
from torchsmc.inference.common.saving import FilePath
from torchsmc.inference.mcmc.chain_loop import ChainState, Plan, Transition, run_chains
from torchsmc.inference.mcmc.chain_models import ChainModels, EstimatedLikelihood, check_chain_axis
from torchsmc.inference.mcmc.chains import Chains
from torchsmc.inference.mcmc.conditional import PathSampler
from torchsmc.inference.mcmc.metropolis import warn_if_unmixed
from torchsmc.inference.mcmc.path_chains import warn_if_immobile
from torchsmc.inference.mcmc.walker import Care, Point, Walker, survive

_START_PARTICLES = 128


def particle_gibbs(
    make_model: Callable[[Tensor], SequenceModel],
    prior: Distribution,
    y: Tree,
    *,
    num_particles: int,
    num_samples: int,
    num_chains: int,
    update: Callable[[Tensor, Tree], Tensor] | None = None,
    num_moves: int = 3,
    ancestor_sampling: bool = True,
    num_warmup: int | None = None,
    thin: int = 1,
    initial: Tensor | None = None,
    proposal: Proposal | None = None,
    twist: Twist | None = None,
    resampler: str | Resampler = "systematic",
    ess_threshold: float = 0.5,
    inputs: Tree = None,
    mask: Tree = None,
    static: Tree = None,
    compiled: bool | None = None,
    checkpoint: FilePath | None = None,
    progress: bool = True,
) -> Chains:
    """Draw from p(θ, x₁:T | y) by turns: x₁:T by conditional SMC, then θ from p(θ | x₁:T, y).

    It needs few particles, but θ moves slowly if a path pins it down much more than the data do.
    The result has `.samples [C, S, P]` and `.trajectories [C, S, T, *state]`.

    The model must have a density, and none of its methods may draw. With `update`, it needs only
    what `iterated_csmc` needs. θ moves given the path's random parts, and its point masses follow.

    Args:
        update: From θ `[C, P]` and paths `[C, T, *state]` to a new θ, such as a conjugate draw.
            It must leave p(θ | x₁:T, y) invariant.
        num_moves: Without `update`, the number of tuned Metropolis-Hastings moves in its place.
        ancestor_sampling: As for `iterated_csmc`.

    The other arguments are those of `pmmh`.

    Example:
        >>> import torch, torchsmc
        >>> from torch.distributions import Uniform
        >>> chains = torchsmc.inference.particle_gibbs(
        ...     lambda theta: torchsmc.models.LinearGaussian(transition_matrix=theta[:, None]),
        ...     Uniform(-torch.ones(1), torch.ones(1)), torch.randn(3, 1),
        ...     num_particles=8, num_samples=5, num_chains=4, num_warmup=5,
        ... )
        >>> chains.trajectories.shape
        torch.Size([4, 5, 3, 1])
    """
    data = copies_of_sequence(positive_int(num_chains, "num_chains"), y, inputs, mask, static)
    options: dict[str, Any] = {"proposal": proposal, "twist": twist, "resampler": resampler}
    options |= {"num_particles": num_particles, "ess_threshold": ess_threshold}
    models = ChainModels(make_model, data, options)
    walker = Walker(models.space(prior), num_chains, initial)
    plan = Plan(num_samples, walker.warmup(num_warmup), thin, checkpoint, progress)
    models = models.for_plan(plan, compiled)
    warn_if_immobile(num_particles)
    num_moves = 0 if update else positive_int(num_moves, "num_moves")
    transition = _Gibbs(models, walker, update, num_moves, ancestor_sampling, plan)
    return warn_if_unmixed(run_chains(transition, plan))


class _Gibbs(Transition):
    def __init__(
        self,
        models: ChainModels,
        walker: Walker,
        update: Callable[[Tensor, Tree], Tensor] | None,
        num_moves: int,
        ancestor_sampling: bool,
        plan: Plan,
    ) -> None:
        self.models, self.walker, self.update, self.num_moves = models, walker, update, num_moves
        self.ancestor_sampling, self.plan = ancestor_sampling, plan
        self.device, self.names = walker.space.device, walker.space.names
        identity = models.identity("particle_gibbs") | walker.identity()
        self.identity = {**identity, "num_moves": num_moves}
        self.certain: frozenset[str] | None = None

    def start(self) -> ChainState:
        size = max(self.models.options["num_particles"], _START_PARTICLES)
        options = {**self.models.options, "num_particles": size}
        searching = replace(self.models, options=options, compiled=False)
        point = self.walker.start(EstimatedLikelihood(searching))
        state = self.walker.first_state(point, self.plan.num_warmup * self.num_moves)
        sampler = self._sampler(point["theta"], Care.FAST)
        sampler.raises_on_faults = True
        check_chain_axis(sampler.smc, sampler.batch)
        needs.require_fixed_context(sampler.batch, "particle_gibbs")
        path = sampler.first_path()
        if self.update is None:
            needs.require(needs.DENSITY, sampler.batch, path, "particle_gibbs")
        return {**state, "path": path}

    def advance(self, state: ChainState, iteration: int) -> ChainState:
        if self.certain is None:
            sampler = self._sampler(state["point"]["theta"], Care.FAST)
            self.certain = sampler.point_masses(state["path"])
        state = self._moved(state, iteration)
        if not self.certain:
            return state
        batch = self.models.build(state["point"]["theta"])[1]
        return {**state, "path": recomputed_one(batch, state["path"], self.certain)}

    def _moved(self, state: ChainState, iteration: int) -> ChainState:
        theta, path = state["point"]["theta"], state["path"]
        swept, faulty = survive(self._sweep, theta, {"path": path})
        if swept is not None:
            path = choose(faulty, path, swept["path"])
        first, warming_up = iteration * self.num_moves, iteration < self.plan.num_warmup
        state = self.walker.noting({**state, "path": path}, faulty, theta, warming_up)
        if self.update is not None:
            return {**state, "point": {"theta": self._updated(theta, path)}}
        # The path rides in the point, so that it follows its chain into any part of the batch.
        point = state["point"] | {"path": path}
        state = {**state, "point": point | self._log_joint(theta, point, Care.FAST)}
        for move in range(self.num_moves):
            state = self.walker.move(state, self._log_joint, first + move, warming_up)
        return {**state, "point": {k: v for k, v in state["point"].items() if k != "path"}}

    def report(self, state: ChainState) -> None:
        self.walker.report(state, EstimatedLikelihood(self.models))

    def draw(self, state: ChainState) -> dict[str, Tree]:
        drawn = {"samples": state["point"]["theta"], "trajectories": state["path"]["x"]}
        return {**drawn, "accepted": state["accepted"]}

    def _sampler(self, theta: Tensor, care: Care) -> PathSampler:
        built = self.models.build(theta, eager=care > Care.FAST)
        sampler = PathSampler("particle_gibbs", *built, ancestor_sampling=self.ancestor_sampling)
        sampler.raises_on_faults, sampler.certain = False, self.certain
        return sampler

    def _sweep(self, theta: Tensor, current: Point | None, care: Care) -> Point:
        assert current is not None
        path, log_z = self._sampler(theta, care).sweep(current["path"])
        return {"path": path, "log_z": log_z}

    def _log_joint(self, theta: Tensor, current: Point | None, care: Care) -> Point:
        assert current is not None
        compiled, path = self.models.compiled and care == Care.FAST, current["path"]
        density = PathDensity.of_one(self.models.build(theta)[1], path, compiled=compiled)
        density.sweep.targets.raises_on_faults = care == Care.STRICT
        return {"log_z": density.log_joint(), "path": path}

    def _updated(self, theta: Tensor, path: Path) -> Tensor:
        assert self.update is not None
        if "y" in path:
            raise ValueError(
                "This model remembers draws of the missing observations, which `update` would not "
                "see. Leave `update` out."
            )
        moved = self.update(theta.clone(), tree_map(Tensor.clone, path["x"]))
        if not isinstance(moved, Tensor) or moved.shape != theta.shape:
            found = tuple(moved.shape) if isinstance(moved, Tensor) else type(moved).__name__
            raise ValueError(
                f"update must return shape [C, P] = {tuple(theta.shape)}, not {found}."
            )
        outside = self.walker.space.unconstrain(moved).isnan().any(1)
        if outside.any():
            first = moved[outside][0].tolist()
            raise ValueError(f"update returned θ = {first}, to which the prior gives no mass.")
        return moved.to(theta.dtype)
