"""The optimal twist of a linear Gaussian model, by the backward information filter."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchsmc.blocks.gaussians import semidefinite_cholesky, shrinkage
from torchsmc.blocks.kalman import GaussianModel, LinearGaussianForm
from torchsmc.blocks.observations import check_observations
from torchsmc.blocks.quadratic import Quadratic
from torchsmc.core.base.precision import widen
from torchsmc.core.base.tree import tree_map
from torchsmc.core.distributions.gaussian import ObservedGaussian, times
from torchsmc.core.filtering.batch import Batch
from torchsmc.core.filtering.model import StateSpaceModel
from torchsmc.twists.per_step import JointTwist

# Keeps the centre of a potential finite along directions in which it is flat.
_RIDGE = 1e-3


class ExactTwist(JointTwist):
    """ψₜ = p(yₜ₊₁:T | x₁:ₜ), for `LinearGaussian` and `RunningExample`.

    With `TiedProposal`, every particle is a draw from p(x₁:T | y₁:T), and log Ẑ and its gradient
    are exact on every run. It follows the model's parameters, and has none of its own.

    Example:
        >>> import torch, torchsmc
        >>> model = torchsmc.models.RunningExample().double()
        >>> proposal, twist = torchsmc.proposals.TiedProposal(), torchsmc.twists.ExactTwist()
        >>> smc = torchsmc.SMC(model, proposal=proposal, twist=twist, num_particles=1)
        >>> _, y = model.simulate(2, 20)
        >>> torch.allclose(smc(y).log_z, model.exact_log_z(y))
        True
    """

    def coefficients(self, batch: Batch) -> Quadratic:
        model = batch.model
        if not isinstance(model, GaussianModel):
            raise TypeError(
                f"ExactTwist needs a LinearGaussian or a RunningExample, not a "
                f"{type(model).__name__}. Fit a twist with iterated_auxiliary_smc, or learn one."
            )
        check_observations(batch, model.observation_dim)
        form = model.linear_gaussian_form(batch).to(widen(batch.y[:0].float()).dtype)
        steps = list(_backward_filter(form, batch))[::-1]
        potentials = tree_map(lambda *leaves: torch.cat(leaves, 1), *steps)
        if not isinstance(model, StateSpaceModel):
            lead = torch.broadcast_shapes(form.embedding.shape[:-1], form.carry.shape[:-1])
            parts = [part.expand(*lead, -1) for part in (form.embedding, form.carry)]
            potentials = _through(potentials, torch.cat(parts, -1))
        return tree_map(lambda leaf: leaf.to(batch.dtype), _centred(potentials))


def _backward_filter(form: LinearGaussianForm, batch: Batch) -> Iterator[Quadratic]:
    """log p(yₜ:T | mₜ) `[B, 1, *]` around zero, from the last step to the first."""
    transition = form.memory_transition()
    noise_root = form.embedding @ semidefinite_cholesky(form.transition_covariance)
    likelihoods, drifts = _likelihoods(form, batch), times(form.embedding, form.drift)
    rows = zip(*(leaf.split(1, 1) for leaf in (drifts, *likelihoods)), strict=True)
    later = None
    for drift, *likelihood in reversed(list(rows)):
        current = Quadratic(*likelihood)
        current = current if later is None else tree_map(torch.add, current, later)
        yield current
        later = _through(_blurred(current, noise_root).at(drift), transition)


def _likelihoods(form: LinearGaussianForm, batch: Batch) -> Quadratic:
    """log g(yₜ | mₜ) `[B, T, *]` around zero. It is zero where nothing is observed."""
    noise, y = (
        ObservedGaussian(batch.mask, covariance=form.emission_covariance),
        batch.y - form.offset,
    )
    emission, constant = noise.whitening @ form.emission, noise.log_densities(y).sum(-1)
    slope = times(emission.mT, noise.whiten(y))
    return Quadratic(torch.zeros_like(slope), constant, slope, emission.mT @ emission)


def _blurred(function: Quadratic, noise_root: Tensor) -> Quadratic:
    """m ↦ log E[exp function(m + noise_root · ε)] for standard normal ε."""
    shrink = shrinkage(noise_root.mT @ function.precision @ noise_root)
    root = noise_root @ shrink
    white, cross = times(root.mT, function.slope), function.precision @ root
    gain = white.square() / 2 + shrink.diagonal(dim1=-2, dim2=-1).log()
    precision = function.precision - cross @ cross.mT
    return Quadratic(
        function.centre,
        function.constant + gain.sum(-1),
        function.slope - times(cross, white),
        (precision + precision.mT) / 2,
    )


def _through(function: Quadratic, matrix: Tensor) -> Quadratic:
    """z ↦ function(centre + matrix · z), around zero."""
    slope = times(matrix.mT, function.slope)
    precision = matrix.mT @ function.precision @ matrix
    return Quadratic(torch.zeros_like(slope), function.constant, slope, precision)


def _centred(function: Quadratic) -> Quadratic:
    """The same function around a point near its peak."""
    with torch.no_grad():
        diagonal = function.precision.diagonal(dim1=-2, dim2=-1)
        ridge = (_RIDGE * diagonal).where(diagonal > 0, 1).diag_embed()
        peak = torch.linalg.solve_ex(function.precision + ridge, function.slope.unsqueeze(-1))[0]
    return function.at(peak.squeeze(-1).nan_to_num(0, 0, 0))
