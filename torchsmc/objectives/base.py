"""What all objectives share."""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchsmc.blocks.networks import side_by_side
from torchsmc.core.base.tree import Tree
from torchsmc.core.filtering.batch import Batch, make_batch
from torchsmc.core.filtering.layer import SMC
from torchsmc.core.filtering.parts import WeightedProposal
from torchsmc.core.interface.result import Result


@dataclass(frozen=True)
class Loss:
    """What an objective returns.

    Attributes:
        loss: A scalar to minimize, divided by the number of steps with anything observed.
        result: The sweep behind it, or None if no data were filtered.

    Example:
        >>> import torch, torchsmc
        >>> smc = torchsmc.SMC(torchsmc.models.NonlinearBenchmark(), num_particles=8)
        >>> out = torchsmc.objectives.VSMC()(smc, torch.ones(2, 5))
        >>> torch.allclose(out.loss, -out.result.log_z.sum() / 10)
        True
    """

    loss: Tensor
    result: Result | None


class Objective(nn.Module):
    """A loss for the parts of a layer. Subclasses define `evaluate(smc, batch)`.

    Args:
        learn_model: Train the model along with the proposal.

    Example:
        >>> import torch, torchsmc
        >>> class LastStep(torchsmc.objectives.Objective):
        ...     def evaluate(self, smc, batch):
        ...         given = {"inputs": batch.inputs, "mask": batch.mask, "static": batch.static}
        ...         out = smc(batch.y, lengths=batch.lengths, **given)
        ...         return torchsmc.objectives.Loss(-out.log_z_steps[:, -1].mean(), out)
        >>> smc = torchsmc.SMC(torchsmc.models.NonlinearBenchmark(), num_particles=8)
        >>> objective = LastStep(learn_model=True)
        >>> optimizer = torch.optim.Adam(objective.trainable(smc))
        >>> objective(smc, torch.ones(2, 5)).loss.backward()
    """

    def __init__(self, *, learn_model: bool = False) -> None:
        super().__init__()
        self.learn_model = learn_model

    def forward(
        self,
        smc: SMC,
        y: Tree,
        *,
        lengths: Tensor | None = None,
        inputs: Tree = None,
        mask: Tree = None,
        static: Tree = None,
    ) -> Loss:
        """The loss on a batch, whose arguments mean what they do for `SMC`."""
        return self.evaluate(
            smc, make_batch(smc.model, y, lengths=lengths, inputs=inputs, mask=mask, static=static)
        )

    def evaluate(self, smc: SMC, batch: Batch) -> Loss:
        """The loss on a checked batch."""
        raise NotImplementedError(f"{type(self).__name__} must define evaluate(smc, batch).")

    def trainable(self, smc: SMC) -> list[nn.Parameter]:
        """The parameters to give the optimizer."""
        model = list(smc.model.parameters()) if self.learn_model else []
        return [*guide_parameters(smc, smc.proposal), *model]


def guide_parameters(smc: SMC, *parts: nn.Module | None) -> list[nn.Parameter]:
    """The parameters of `parts`, once each, without those that they share with the model."""
    model = set(smc.model.parameters())
    found = (p for part in parts if part is not None for p in part.parameters())
    return [p for p in dict.fromkeys(found) if p not in model]


def per_observed_step(total: Tensor, batch: Batch) -> Tensor:
    """`total` over the number of steps at which anything is observed."""
    observed = side_by_side(batch.mask, torch.bool).any(-1)
    return total / observed.sum().clamp(min=1)


def only_through(loss: Tensor, parameters: Iterable[Tensor]) -> Tensor:
    """`loss`, with a gradient that reaches `parameters` and nothing else.

    A proposal's density depends on the model too, through the prior and the memory, but a model
    must not move to suit its proposal.
    """
    parameters = [p for p in parameters if p.requires_grad]
    if not parameters or not loss.requires_grad:
        return loss.detach()
    gradients = torch.autograd.grad(loss, parameters, retain_graph=True, materialize_grads=True)
    linear = sum((g * (p - p.detach())).sum() for g, p in zip(gradients, parameters, strict=True))
    return loss.detach() + linear


def require_density(smc: SMC, objective: Objective) -> None:
    """Raise if the layer's proposal has no density to raise."""
    if isinstance(smc.proposal, WeightedProposal):
        raise ValueError(
            f"{type(objective).__name__} needs the proposal's density, and "
            f"{type(smc.proposal).__name__} has none. Train the proposal inside it, or use VSMC."
        )
