"""The layer that serves all chains of a method on parameters."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsmc.core.base.tree import Tree, leaves, tree_map
from torchsmc.core.filtering.batch import Batch
from torchsmc.core.filtering.filter import Filter
from torchsmc.core.filtering.layer import SMC
from torchsmc.core.filtering.model import SequenceModel
from torchsmc.inference.common.correlated import CrankNicolsonNoise
from torchsmc.inference.common.paths import batch_for, copies_of_sequence, draw_path, forward_sweep
from torchsmc.inference.common.priors import ParameterSpace
from torchsmc.inference.common.saving import data_identity
from torchsmc.inference.common.sorting import SortedFilter
from torchsmc.inference.mcmc.chain_loop import Plan
from torchsmc.inference.mcmc.walker import Care, Point

_STEPS_WORTH_COMPILING = 150_000  # They take about as long eagerly as compiling does.


@dataclass(frozen=True)
class ChainModels:
    """A user's `make_model`, copies of `(y, inputs, mask, static)`, and options for `SMC`."""

    make_model: Callable[[Tensor], SequenceModel]
    data: tuple[Tree, Tree, Tree, Tree]
    options: dict[str, Any]
    compiled: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.make_model, SequenceModel | SMC) or not callable(self.make_model):
            raise TypeError(
                f"make_model must be a function from θ [C, P] to a model, "
                f"not a {type(self.make_model).__name__}."
            )
        SMC(SequenceModel(), **self.options)  # Bad options are refused before any work.

    @property
    def num_steps(self) -> int:
        """T."""
        return leaves(self.data[0])[0].shape[1]

    @property
    def placement(self) -> tuple[torch.dtype | None, torch.device]:
        """The widest floating type of `y`, if it has one, and its device."""
        parts = leaves(self.data[0])
        floats = [part.dtype for part in parts if part.is_floating_point()]
        return reduce(torch.promote_types, floats) if floats else None, parts[0].device

    def for_plan(self, plan: Plan, compiled: bool | None) -> "ChainModels":
        """The same models, compiled if that is asked for or, by default, if it saves time."""
        is_long = plan.num_iterations * self.num_steps >= _STEPS_WORTH_COMPILING
        return replace(self, compiled=is_long if compiled is None else compiled)

    def space(self, prior: Distribution) -> ParameterSpace:
        """The space of θ, which comes in the data's dtype and on its device."""
        return ParameterSpace(prior, *self.placement)

    def identity(self, method: str) -> dict[str, Any]:
        """What a checkpoint must have been saved with."""
        return {
            "method": method,
            "num_particles": int(self.options["num_particles"]),
            "ess_threshold": float(self.options["ess_threshold"]),
            **data_identity(self.data[:3], self.data[3]),
        }

    def build(self, theta: Tensor, *, eager: bool = False) -> tuple[SMC, Batch]:
        """The layer, and a batch with one copy of the sequence for each θ."""
        model = self.make_model(theta.clone())
        if not isinstance(model, SequenceModel):
            raise TypeError(
                f"make_model must return a StateSpaceModel or a SequenceModel, "
                f"not a {type(model).__name__}."
            )
        smc = SMC(model, **self.options)
        if self.compiled and not eager:
            smc.compile()
        y, *others = copies_of_sequence(len(theta), *tree_map(lambda leaf: leaf[0], self.data))
        return smc, batch_for(smc, y, None, *others)


class EstimatedLikelihood:
    """log Ẑ(θ) as a `Likelihood`, with the noise and a path as extras if they are wanted."""

    def __init__(
        self, models: ChainModels, correlation: float = 0.0, trajectories: bool = False
    ) -> None:
        self.models, self.correlation, self.trajectories = models, correlation, trajectories
        self.shapes_checked = False

    def __call__(self, theta: Tensor, current: Point | None, care: Care) -> Point:
        smc, batch = self.models.build(theta, eager=care > Care.FAST)
        if not self.shapes_checked:
            check_chain_axis(smc, batch)
            self.shapes_checked = True
        kind = SortedFilter if self.correlation else Filter
        sweep = forward_sweep(smc, batch, kind)
        sweep.targets.raises_on_faults = care == Care.STRICT
        noise = None
        if self.correlation:
            noise = CrankNicolsonNoise(batch.t, current and current["noise"], self.correlation)
        out = sweep.run(history=self.trajectories, noise=noise)
        point: Point = {"log_z": out.log_z}
        if noise is not None:
            point["noise"] = (noise.current or {}) | noise.normals
        if self.trajectories:
            point["trajectories"] = draw_path(out)["x"]
        return point


def check_chain_axis(smc: SMC, batch: Batch) -> None:
    """With N = C, a parameter `[C]` would broadcast along the particles. Another N shows that."""
    if smc.num_particles == len(batch.t) > 1:
        opening = replace(batch, lengths=batch.lengths.clamp(max=2))
        with torch.random.fork_rng(devices=[]):
            sweep = forward_sweep(smc, opening, num_particles=smc.num_particles + 1, compiled=False)
            sweep.targets.raises_on_faults = False
            sweep.run()
