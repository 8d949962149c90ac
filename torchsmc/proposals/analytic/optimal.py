"""The locally optimal proposal, for models in which it is Gaussian."""

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsmc.blocks import gaussians
from torchsmc.blocks.networks import flatten_features
from torchsmc.blocks.parts import Parts, PartsProposal, emitted, joined
from torchsmc.core.base.tree import Tree
from torchsmc.core.distributions.laws import Law, with_parts
from torchsmc.core.filtering.model_calls import likelihood_of
from torchsmc.core.interface.step import Step


class LocallyOptimalProposal(PartsProposal):
    """qₜ(x) ∝ f(x | past) g(yₜ | x, past), under which a weight does not depend on the draw.

    The prior and the likelihood must be Gaussian, and the likelihood's mean linear in this step's
    state, with the slope `model.emission_matrix`: `[O, D]` over flattened observations and states,
    or a number. The rest may depend on the past in any way. `LinearGaussian` and `RunningExample`
    have that attribute. With a wrong slope Ẑ is noisier, but still unbiased.

    Example:
        >>> import torch, torchsmc
        >>> model = torchsmc.models.RunningExample()
        >>> proposal = torchsmc.proposals.LocallyOptimalProposal()
        >>> y = torch.ones(1, 1, 1)
        >>> log_z = torchsmc.SMC(model, proposal=proposal, num_particles=1)(y).log_z
        >>> torch.allclose(log_z, model.exact_log_z(y))
        True
    """

    def _guide(self, parts: Parts, past: Tree, step: Step) -> Law:
        return parts.from_gaussian(self._conditioned(parts, past, step))

    def _conditioned(self, parts: Parts, past: Tree, step: Step) -> Distribution:
        prior, centre = parts.gaussian(), with_parts(parts.prior, parts.centres)
        laws, ys, masks = zip(*emitted(likelihood_of(centre, past, step), step, self), strict=True)
        for law in laws:
            gaussians.require_gaussian(law, "likelihood", self)
        likelihood = laws[0] if len(laws) == 1 else joined(laws, step)
        residuals = [y - law.mean for y, law in zip(ys, laws, strict=True)]
        residual = flatten_features(residuals, step.dtype)
        observed = None if step.mask is None else flatten_features(masks, torch.bool)
        rows, columns = residual.shape[-1], prior.event_shape.numel()
        slope = self._slope(rows, columns, step)
        if not slope.dim():
            if gaussians.is_diagonal(prior) and gaussians.is_diagonal(likelihood):
                slope = slope if observed is None else slope * observed
                noise = gaussians.gaussian_scale(likelihood)
                return gaussians.condition_entries(prior, slope, residual, noise)
            slope = slope.expand(rows).diag_embed()
        noise_root = gaussians.gaussian_root(likelihood)
        return gaussians.condition(prior, slope, residual, noise_root, observed)

    def _slope(self, rows: int, columns: int, step: Step) -> Tensor:
        name = type(step.model).__name__
        given = getattr(step.model, "emission_matrix", None)
        if given is None:
            raise TypeError(
                f"The locally optimal proposal needs {name}.emission_matrix, the slope of the "
                f"observation's mean in the state. If that mean is not linear, use a Laplace, "
                f"Kalman-type or learned proposal."
            )
        slope = torch.as_tensor(given, dtype=step.dtype, device=step.t.device)
        if slope.shape[-2:] != (rows, columns) and (slope.dim() or rows != columns):
            raise ValueError(
                f"{name}.emission_matrix must have the shape [{rows}, {columns}], for the "
                f"observation and the state, not {list(slope.shape)}."
            )
        return slope
