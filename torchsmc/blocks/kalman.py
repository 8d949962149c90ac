"""Exact, differentiable inference for models that are linear and Gaussian in their memory."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc.blocks.observations import check_observations
from torchsmc.core.base.precision import widest
from torchsmc.core.base.tree import align
from torchsmc.core.distributions.gaussian import ObservedGaussian, identity_like
from torchsmc.core.filtering.batch import Batch, make_batch
from torchsmc.core.filtering.model import SequenceModel


@dataclass(frozen=True, kw_only=True)
class LinearGaussianForm:
    """A model in terms of its state x `[D]`, its memory m `[M]` and its observation y `[O]`.

        x₁ ~ N(initial_mean, initial_covariance),    m₀ = 0
        xₜ ~ N(transition · mₜ₋₁ + driftₜ, transition_covariance)
        mₜ = carry · mₜ₋₁ + embedding · xₜ
        yₜ ~ N(emission · mₜ + offsetₜ, emission_covariance)

    m is the `past` that proposals and twists get, and its first D entries are x. `drift` is
    `[B, T, D]` and `offset` is `[B, T, O]`. The rest have leading axes `[B, 1]` only if the
    model's parameters have.
    """

    initial_mean: Tensor
    initial_covariance: Tensor
    transition: Tensor
    drift: Tensor
    transition_covariance: Tensor
    carry: Tensor
    embedding: Tensor
    emission: Tensor
    offset: Tensor
    emission_covariance: Tensor

    def to(self, dtype: torch.dtype) -> "LinearGaussianForm":
        """The same form in another floating type."""
        return replace(self, **{f.name: getattr(self, f.name).to(dtype) for f in fields(self)})

    def memory_transition(self) -> Tensor:
        """The matrix `[M, M]` that takes mₜ₋₁ to the mean of mₜ, before the drift."""
        return self.carry + self.embedding @ self.transition


@dataclass(frozen=True)
class GaussianMarginals:
    """The exact distribution of each state. Whatever has a time axis is zero in padding.

    Attributes:
        mean: `[B, T, D]`.
        covariance: `[B, T, D, D]`.
        log_z: `[B]`, log p(y₁:T).
        log_z_steps: `[B, T]`, log p(yₜ | y₁:ₜ₋₁).

    Example:
        >>> import torch, torchsmc
        >>> exact = torchsmc.models.LinearGaussian().kalman_filter(torch.ones(1, 1, 1))
        >>> round(exact.mean.item(), 3), round(exact.covariance.item(), 3)
        (0.5, 0.5)
    """

    mean: Tensor
    covariance: Tensor
    log_z: Tensor
    log_z_steps: Tensor


class _Update(NamedTuple):
    """One step of the filter. Vectors are columns, and all have the leading axes `[B or 1, 1]`."""

    mean: Tensor
    covariance: Tensor
    log_z: Tensor
    emission: Tensor  # and the innovation, both divided by the root of its covariance
    innovation: Tensor
    kept: Tensor  # I − gain · emission


class GaussianModel(SequenceModel):
    """A model that has a `LinearGaussianForm`, and so a Kalman filter and smoother.

    Their arguments mean what they do for `SMC`. They work in float64 and answer in the data's type.
    """

    observation_dim: int

    def linear_gaussian_form(self, batch: Batch) -> LinearGaussianForm:
        """The model's matrices, with the drift and offset that `batch.inputs` give."""
        raise NotImplementedError

    def exact_log_z(
        self,
        y: Tensor,
        *,
        lengths: Tensor | None = None,
        inputs: Tensor | None = None,
        mask: Tensor | None = None,
    ) -> Tensor:
        """log p(y₁:T) `[B]`."""
        batch = make_batch(self, y, lengths=lengths, inputs=inputs, mask=mask)
        steps = [update.log_z for update in _filter(self._wide_form(batch), batch)]
        return torch.cat(steps, 1).sum(1).to(batch.dtype)

    def kalman_filter(
        self,
        y: Tensor,
        *,
        lengths: Tensor | None = None,
        inputs: Tensor | None = None,
        mask: Tensor | None = None,
    ) -> GaussianMarginals:
        """p(xₜ | y₁:ₜ) at every step."""
        batch = make_batch(self, y, lengths=lengths, inputs=inputs, mask=mask)
        form = self._wide_form(batch)
        return _marginals(list(_filter(form, batch)), form, batch)

    def kalman_smoother(
        self,
        y: Tensor,
        *,
        lengths: Tensor | None = None,
        inputs: Tensor | None = None,
        mask: Tensor | None = None,
    ) -> GaussianMarginals:
        """p(xₜ | y₁:T) at every step."""
        batch = make_batch(self, y, lengths=lengths, inputs=inputs, mask=mask)
        form = self._wide_form(batch)
        return _marginals(_smooth(list(_filter(form, batch)), form), form, batch)

    def _wide_form(self, batch: Batch) -> LinearGaussianForm:
        check_observations(batch, self.observation_dim)
        return self.linear_gaussian_form(batch).to(widest(batch.y.device))


def _filter(form: LinearGaussianForm, batch: Batch) -> Iterator[_Update]:
    embedding, transition = form.embedding, form.memory_transition()
    noise = embedding @ form.transition_covariance @ embedding.mT
    mean = embedding @ form.initial_mean.unsqueeze(-1)
    covariance = embedding @ form.initial_covariance @ embedding.mT
    # With nothing missing, the sequences share their covariances.
    mask = batch.mask[:1] if batch.mask.all() else batch.mask
    rows = (batch.y - form.offset).split(1, 1), mask.split(1, 1), form.drift.split(1, 1)
    for t, (y, observed, drift) in enumerate(zip(*rows, strict=True)):
        if t:
            mean = transition @ mean + embedding @ drift.unsqueeze(-1)
            covariance = transition @ covariance @ transition.mT + noise
        update = _observe(mean, covariance, y, observed, form)
        mean, covariance = update.mean, update.covariance
        yield update


def _observe(
    mean: Tensor, covariance: Tensor, y: Tensor, observed: Tensor, form: LinearGaussianForm
) -> _Update:
    noise, residual = form.emission_covariance, y - (form.emission @ mean).squeeze(-1)
    predicted = form.emission @ covariance @ form.emission.mT + noise
    gaussian = ObservedGaussian(observed, covariance=predicted)
    innovation = gaussian.whiten(residual).unsqueeze(-1)
    emission = gaussian.whitening @ form.emission
    cross = covariance @ emission.mT
    gain = cross @ gaussian.whitening
    kept = identity_like(covariance) - cross @ emission
    # Joseph's form stays positive definite under a very wide prior.
    covariance = kept @ covariance @ kept.mT + gain @ noise @ gain.mT
    log_z = gaussian.log_densities(residual).sum(-1)
    return _Update(mean + cross @ innovation, covariance, log_z, emission, innovation, kept)


def _smooth(updates: list[_Update], form: LinearGaussianForm) -> list[_Update]:
    """The Bryson-Frazier recursion, which needs no inverse of a possibly singular covariance."""
    transition = form.memory_transition()
    slope, curvature = torch.zeros_like(updates[-1].mean), torch.zeros_like(transition)
    smoothed = []
    for update in reversed(updates):
        mean = update.mean + update.covariance @ slope
        covariance = update.covariance - update.covariance @ curvature @ update.covariance
        smoothed.append(update._replace(mean=mean, covariance=covariance))
        emission, kept = update.emission @ transition, update.kept @ transition
        slope = emission.mT @ update.innovation + kept.mT @ slope
        curvature = emission.mT @ emission + kept.mT @ curvature @ kept
    return smoothed[::-1]


def _marginals(updates: list[_Update], form: LinearGaussianForm, batch: Batch) -> GaussianMarginals:
    size = form.initial_mean.shape[-1]

    def along_time(steps: list[Tensor]) -> Tensor:
        joined = torch.cat(torch.broadcast_tensors(*steps), 1).to(batch.dtype)
        return joined.where(align(batch.valid, joined), 0)

    log_z_steps = along_time([update.log_z for update in updates])
    return GaussianMarginals(
        mean=along_time([update.mean[..., :size, 0] for update in updates]),
        covariance=along_time([update.covariance[..., :size, :size] for update in updates]),
        log_z=log_z_steps.sum(1),
        log_z_steps=log_z_steps,
    )
