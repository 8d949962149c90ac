"""A conditional normalizing flow as a proposal. It needs the optional package zuko."""

from functools import partial
from types import ModuleType
from typing import Any, Unpack

import torch
from torch import Tensor
from torch import distributions as td

from torchsmc.blocks.frame import Frame
from torchsmc.blocks.parts import Parts
from torchsmc.core.base.private import set_validation_flag, validation_flag
from torchsmc.core.base.tree import Tree
from torchsmc.core.distributions.laws import Law
from torchsmc.core.interface.step import Step
from torchsmc.core.stepping.settings import positive_int
from torchsmc.proposals.learned.base import LearnedProposal, NetworkOptions, bounded_stretch


class FlowProposal(LearnedProposal):
    """A neural spline flow (Durkan et al. 2019), conditioned, shifted and stretched by a network.

        x = μ + L (a + s ⊙ spline(ε; c)),    (a, s, c) = network(past, μ, yₜ, uₜ, future)

    for a standard normal ε, and a prior with the mean μ and the covariance L Lᵀ. It starts as
    that Gaussian, and every objective can train it. It needs zuko: `pip install "torchsmc[flows]"`.

    Args:
        num_transforms: The coupling layers.
        num_bins: The pieces of each spline.
        context_size: The numbers in c.

    The other arguments are those of `AmortizedProposal`.

    Example:
        >>> import torchsmc
        >>> model = torchsmc.models.NonlinearBenchmark()
        >>> smc = torchsmc.SMC(model, proposal=FlowProposal(1, 1), num_particles=8)
        >>> smc(model.simulate(4, 3)[1]).log_z.sum().backward()
    """

    def __init__(
        self,
        state_dim: int,
        observation_dim: int,
        *,
        num_transforms: int = 2,
        num_bins: int = 8,
        context_size: int = 16,
        **network: Unpack[NetworkOptions],
    ) -> None:
        size = positive_int(state_dim, "state_dim")
        output_dim = 2 * size + positive_int(context_size, "context_size")
        super().__init__(state_dim, observation_dim, output_dim, **network)
        flow = _import_zuko().flows.NSF(
            size,
            context_size,
            bins=positive_int(num_bins, "num_bins"),
            transforms=positive_int(num_transforms, "num_transforms"),
            passes=2,
            hidden_features=[self.network.from_data.out_features],
        )
        self.flow = flow.transform
        for coupling in self.flow.transforms:  # A spline whose parameters are zero is the identity.
            for parameter in coupling.hyper[-1].parameters():
                torch.nn.init.zeros_(parameter)

    def _guide(self, parts: Parts, past: Tree, step: Step) -> Law:
        frame, size = Frame(parts, past), self.network.state_dim
        outputs = self.network(parts.prior, past, step).to(step.dtype)
        shift, free, context = outputs.tensor_split([size, 2 * size], -1)
        shift, free = parts.pick(shift), parts.pick(free)
        base = td.Independent(td.Normal(torch.zeros_like(shift), torch.ones_like(shift)), 1)
        affine = td.AffineTransform(shift, bounded_stretch(free), 1)
        return frame.distribution(base, self._spline(parts, context).inv, affine)

    def _spline(self, parts: Parts, context: Tensor) -> Any:
        """The flow over the guided entries. Its networks see zeros for the others."""
        if all(parts.chosen):
            return self.flow(context)
        zuko = _import_zuko()

        def layer(coupling: Any, x: Tensor) -> Any:
            features = torch.cat(zuko.utils.broadcast(parts.padded(x), context, ignore=1), -1)
            knots = parts.pick(coupling.hyper(features).unflatten(-1, (-1, coupling.total)), -2)
            splines = coupling.univariate(*zuko.utils.unpack(knots, coupling.shapes))
            return zuko.transforms.DependentTransform(splines, 1)

        return zuko.transforms.ComposedTransform(
            *(
                zuko.transforms.AutoregressiveTransform(partial(layer, coupling), coupling.passes)
                for coupling in self.flow.transforms
            )
        )


def _import_zuko() -> ModuleType:
    """zuko, whose import would otherwise turn torch's argument checks off for the whole process."""
    checked = validation_flag()
    try:
        import zuko
    except ImportError as error:
        raise ImportError(
            'FlowProposal needs zuko. Install it with: pip install "torchsmc[flows]"'
        ) from error
    set_validation_flag(checked)
    return zuko
