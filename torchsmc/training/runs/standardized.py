"""Parts that were trained on z = (y − mean) / std, wrapped so that they work on y.

Each part is wrapped, and not the layer, so that whatever takes ``smc.model`` (a simulation, a
forecast, a smoother, another layer) is in the data's units as well. States are left as they are.
"""

from dataclasses import replace
from typing import Any

from torch import Tensor
from torch import distributions as td

from torchsmc import SMC, Proposal, SequenceModel, StateSpaceModel, Twist
from torchsmc.core.base.tree import Tree, align, within
from torchsmc.core.distributions.laws import Law
from torchsmc.core.filtering.batch import Batch
from torchsmc.core.filtering.optional_methods import model_context, takes_step
from torchsmc.core.filtering.parts import WeightedProposal
from torchsmc.core.interface.step import Step
from torchsmc.data import Standardizer
from torchsmc.training.config.layers import with_parts


def in_data_units(smc: SMC, standardizer: Standardizer | None) -> SMC:
    """A layer on the same weights that takes y where ``smc`` takes ``standardizer(y)``."""
    if standardizer is None:
        return smc
    markov = isinstance(smc.model, StateSpaceModel)
    model = (StandardizedStateSpaceModel if markov else StandardizedModel)(smc.model, standardizer)
    weighted = isinstance(smc.proposal, WeightedProposal)
    proposal = StandardizedWeightedProposal if weighted else StandardizedProposal
    return with_parts(
        smc,
        model=model,
        proposal=None if smc.proposal is None else proposal(smc.proposal, standardizer),
        twist=None if smc.twist is None else StandardizedTwist(smc.twist, standardizer),
    )


def rescale(distribution: Any, mean: Tensor, std: Tensor) -> td.Distribution:
    """The law of mean + std · z. It stays in its family if it can, and so keeps its marginals."""
    family = type(distribution)
    if family is td.Independent:
        base = rescale(distribution.base_dist, mean, std)
        return td.Independent(base, distribution.reinterpreted_batch_ndims)
    if family is td.MixtureSameFamily:
        axis = -1 - len(distribution.event_shape)
        mean, std = mean.unsqueeze(axis), std.unsqueeze(axis)
        components = rescale(distribution.component_distribution, mean, std)
        return td.MixtureSameFamily(distribution.mixture_distribution, components)
    if family in (td.Normal, td.Laplace, td.Cauchy):
        return family(mean + std * distribution.loc, std * distribution.scale)
    if family is td.StudentT:
        return td.StudentT(distribution.df, mean + std * distribution.loc, std * distribution.scale)
    if family in (td.MultivariateNormal, td.LowRankMultivariateNormal):
        root = std.unsqueeze(-1) * distribution.scale_tril
        return td.MultivariateNormal(mean + std * distribution.loc, scale_tril=root)
    return td.TransformedDistribution(distribution, td.AffineTransform(mean, std))


class _Wrapper:
    """Holds the trained part as ``inner``, and shows it the step as it saw it in training."""

    def __init__(self, inner: Any, standardizer: Standardizer) -> None:
        super().__init__()
        self.inner, self.standardizer = inner, standardizer

    def _standardized(self, y: Tensor, observed: Tensor | None) -> Tensor:
        z = self.standardizer(y)
        return z if observed is None else z.where(align(observed, z), 0)

    def _batch(self, batch: Batch) -> Batch:
        y = self._standardized(batch.y, batch.mask)
        return replace(batch, y=y, model=_unwrapped(batch.model))

    def _step(self, step: Step) -> Step:
        y = step.y if step.y is None else self._standardized(step.y, step.mask)
        return step.changed(y=y, model=_unwrapped(step.model), twist=_unwrapped(step.twist))


def _unwrapped(part: Any) -> Any:
    return part.inner if isinstance(part, _Wrapper) else part


class StandardizedModel(_Wrapper, SequenceModel):
    """The model of y = mean + std · z, where ``inner`` is the model of z."""

    def __init__(self, inner: SequenceModel, standardizer: Standardizer) -> None:
        super().__init__(inner, standardizer)
        self.reads_observations = inner.reads_observations

    def initial_memory(self, step: Step) -> Tree:
        return self.inner.initial_memory(self._step(step))

    def prior(self, memory: Tree, step: Step) -> td.Distribution:
        return self.inner.prior(memory, self._step(step))

    def likelihood(self, x: Tensor, memory: Tree, step: Step) -> td.Distribution:
        return self._rescaled(self.inner.likelihood(x, memory, self._step(step)))

    def update(self, x: Tensor, y: Tensor, memory: Tree, step: Step) -> Tree:
        return self.inner.update(x, self.standardizer(y), memory, self._step(step))

    def encode(self, batch: Batch) -> Tree:
        return model_context(self.inner, batch if vars(batch)["y"] is None else self._batch(batch))

    def _rescaled(self, distribution: td.Distribution) -> td.Distribution:
        return rescale(distribution, self.standardizer.mean, self.standardizer.std)

    def written_as(self, method: str, first: bool) -> str:
        return self.inner.written_as(method, first)

    @property
    def exact_log_z(self) -> Any:
        """The inner model's exact log Z in the data's units; absent if that model has none."""
        inner_log_z = self.inner.exact_log_z

        def exact_log_z(
            y: Tensor,
            *,
            lengths: Tensor | None = None,
            inputs: Tensor | None = None,
            mask: Tensor | None = None,
        ) -> Tensor:
            present = ~y.isnan() if mask is None else ~y.isnan() & align(mask, y)
            per_step = (present * self.standardizer.std.log()).reshape(*y.shape[:2], -1).sum(2)
            if lengths is not None:
                per_step = per_step * within(lengths, per_step.shape[1])
            z = self.standardizer(y)
            return inner_log_z(z, lengths=lengths, inputs=inputs, mask=mask) - per_step.sum(1)

        return exact_log_z


class StandardizedStateSpaceModel(StandardizedModel, StateSpaceModel):
    """The same for a Markov model, which it remains."""

    @property
    def __wrapped__(self) -> SequenceModel:
        return self.inner  # whose own methods decide whether it is Markov

    def initial(self, step: Any = None) -> Law:
        own = self.inner.initial
        return own(self._step(step)) if takes_step(own) else own()

    def transition(self, x: Tensor, step: Step) -> td.Distribution:
        return self.inner.transition(x, self._step(step))

    def emission(self, x: Tensor, step: Step) -> td.Distribution:
        return self._rescaled(self.inner.emission(x, self._step(step)))


class _Guide(_Wrapper):
    def encode(self, batch: Batch) -> Tree:
        return self.inner.encode(self._batch(batch))


class StandardizedProposal(_Guide, Proposal):
    """A proposal that reads z where the layer gives it y."""

    def forward(self, prior: td.Distribution, past: Tree, step: Step) -> td.Distribution:
        return self.inner(prior, past, self._step(step))


class StandardizedWeightedProposal(_Guide, WeightedProposal):
    """The same for a proposal that weighs its own draws."""

    def draw_weighted(
        self, prior: td.Distribution, past: Tree, step: Step
    ) -> tuple[Tensor, Tensor]:
        return self.inner.draw_weighted(prior, past, self._step(step))


class StandardizedTwist(_Guide, Twist):
    """A twist that reads z where the layer gives it y."""

    def forward(self, past: Tree, step: Step) -> Tensor:
        return self.inner(past, self._step(step))
