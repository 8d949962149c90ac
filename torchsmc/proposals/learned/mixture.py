"""A mixture-density network as a proposal, for posteriors with several modes."""

import math
from typing import Any, Unpack

import torch
from torch import Tensor, nn
from torch import distributions as td

from torchsmc.blocks.frame import Frame
from torchsmc.blocks.parts import Parts
from torchsmc.core.base.noise import Noise, fresh_noise
from torchsmc.core.base.tree import Tree
from torchsmc.core.distributions.gaussian import LOG_SQRT_2PI
from torchsmc.core.distributions.laws import Law
from torchsmc.core.distributions.sampling import SelfDrawing, draw
from torchsmc.core.interface.step import Step
from torchsmc.core.stepping.settings import positive_int
from torchsmc.proposals.learned.base import LearnedProposal, NetworkOptions, bounded_stretch


class MixtureProposal(LearnedProposal):
    """A mixture of Gaussians whose weights, means and scales come from a network.

        qₜ = Σₖ πₖ N(μ + L aₖ, L diag(sₖ²) Lᵀ),    (π, a, s) = network(past, μ, yₜ, uₜ, future)

    for a prior with the mean μ and the covariance L Lᵀ. Draws are reparameterized implicitly,
    weights included, so every objective can train it. That gradient is noisy when the modes lie
    far apart; the inclusive KL and the amortized objective do not use it.

    Args:
        num_components: The Gaussians in the mixture.

    The other arguments are those of `AmortizedProposal`.

    Example:
        >>> import torchsmc
        >>> model = torchsmc.models.NonlinearBenchmark()
        >>> proposal = MixtureProposal(1, 1, num_components=2)
        >>> smc = torchsmc.SMC(model, proposal=proposal, num_particles=8)
        >>> torchsmc.objectives.InclusiveKL()(smc, model.simulate(4, 10)[1]).loss.backward()
    """

    def __init__(
        self,
        state_dim: int,
        observation_dim: int,
        *,
        num_components: int = 3,
        **network: Unpack[NetworkOptions],
    ) -> None:
        count = positive_int(num_components, "num_components")
        size = positive_int(state_dim, "state_dim")
        super().__init__(state_dim, observation_dim, count * (1 + 2 * size), **network)
        # Components that started equal would stay equal.
        offsets = torch.randn(count, size)
        self.offsets = nn.Parameter((offsets - offsets.mean(0)) / (2 * math.sqrt(size)))

    def _guide(self, parts: Parts, past: Tree, step: Step) -> Law:
        frame, size = Frame(parts, past), self.network.state_dim
        outputs = self.network(parts.prior, past, step).to(step.dtype)
        outputs = outputs.unflatten(-1, (len(self.offsets), -1))
        logits, shifts, free = outputs.split([1, size, size], -1)
        means, scales = parts.pick(shifts + self.offsets), bounded_stretch(parts.pick(free))
        mixture = GaussianMixture(logits[..., 0], means, scales)
        return frame.distribution(mixture)


class GaussianMixture(SelfDrawing):
    """Diagonal Gaussians `[*, K, D]`, mixed by `logits [*, K]`, with differentiable draws.

    Each entry of a draw moves with the parameters so that its conditional CDF, given the entries
    before it, stays where it is (Graves 2016; Figurnov, Mohamed and Mnih 2018).
    """

    has_rsample = True
    support = td.constraints.real_vector
    arg_constraints: dict[str, Any] = {}  # noqa: RUF012

    def __init__(self, logits: Tensor, means: Tensor, scales: Tensor) -> None:
        super().__init__(means.shape[:-2], means.shape[-1:])
        self.log_shares, self.means, self.scales = logits.log_softmax(-1), means, scales

    def log_prob(self, value: Tensor) -> Tensor:
        standard = (value.unsqueeze(-2) - self.means) / self.scales
        return (self.log_shares + _log_normal(standard, self.scales).sum(-1)).logsumexp(-1)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        noise = fresh_noise(self.means.dtype, self.means.device)
        return self.draw((*sample_shape, *self.batch_shape), noise)

    def draw(self, shape: tuple[int, ...], noise: Noise) -> Tensor:
        components = td.Independent(td.Normal(self.means, self.scales), 1)
        plain = td.MixtureSameFamily(td.Categorical(logits=self.log_shares), components)
        value = draw(plain, shape, noise)
        return self._with_gradient(value) if torch.is_grad_enabled() else value

    def _with_gradient(self, value: Tensor) -> Tensor:
        entries, log_shares = [], self.log_shares
        columns = (part.unbind(-1) for part in (value.unsqueeze(-2), self.means, self.scales))
        for entry, mean, scale in zip(*columns, strict=True):
            standard = (entry - mean) / scale
            density = (log_shares + _log_normal(standard, scale)).exp().sum(-1, keepdim=True)
            cdf = (log_shares.exp() * torch.special.ndtr(standard)).sum(-1, keepdim=True)
            entry = entry - (cdf - cdf.detach()) / density.detach()
            entries.append(entry)
            log_shares = (log_shares + _log_normal((entry - mean) / scale, scale)).log_softmax(-1)
        return torch.cat(entries, -1)


def _log_normal(standard: Tensor, scale: Tensor) -> Tensor:
    return -0.5 * standard.square() - scale.log() - LOG_SQRT_2PI
