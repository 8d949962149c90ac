"""Amortized twists, which read the observations to come through a backward LSTM."""

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchsmc.blocks import gaussians
from torchsmc.blocks.encoders import BackwardRNN, DataEncoder
from torchsmc.blocks.networks import flatten_features, mlp, read_memory, zero_linear
from torchsmc.blocks.parts import check_state_dim
from torchsmc.blocks.quadratic import Quadratic
from torchsmc.core.base.tree import Tree
from torchsmc.core.filtering.batch import Batch
from torchsmc.core.filtering.parts import Twist
from torchsmc.core.interface.step import Step
from torchsmc.core.stepping.settings import positive_int
from torchsmc.proposals.learned.tied import TiedTwist

_LOG_PRECISION_LIMIT = 12.0
# A weak start: a proposal with half the prior's variance could give weights of infinite variance.
_INITIAL_LOG_PRECISION = -2.0


class _TwistNetwork(nn.Module):
    """A log potential  c − ½ ‖r‖²  and some more outputs, from a particle and the data ahead.

    Each of c, r and the outputs is linear in the particle and in the data's summary, plus an MLP of
    both. The linear path alone can match a Gaussian model, and so is learned in few steps. At first
    nothing depends on the particle.
    """

    def __init__(
        self,
        particle_dim: int,
        output_dim: int,
        data: DataEncoder,
        *,
        width: int,
        depth: int,
        future_size: int,
        reads_present: bool,
    ) -> None:
        super().__init__()
        self.sizes = [1, min(particle_dim, positive_int(width, "width")), output_dim]
        self.reads_present = reads_present
        self.data, self.future = data, BackwardRNN(data.size, future_size)
        summary_size, total = future_size + reads_present * data.size, sum(self.sizes)
        self.data_hidden = nn.Linear(summary_size, width)
        self.data_direct = nn.Linear(summary_size, total)
        self.particle_hidden = nn.Linear(particle_dim, width, bias=False)
        self.particle_direct = zero_linear(particle_dim, total)
        hidden = [width] * (positive_int(depth, "depth") - 1)
        self.head = mlp(width, hidden, total, zero_output=True)

    def encode(self, batch: Batch) -> tuple[Tensor, Tensor]:
        features = self.data(batch)
        summary = self.future(features, batch.lengths)
        summary = torch.cat([summary, features], -1) if self.reads_present else summary
        return self.data_hidden(summary), self.data_direct(summary)

    def forward(self, particle: Tensor, step: Step) -> tuple[Tensor, Tensor]:
        """The log potential `[B, N]` and the outputs `[B, N, output_dim]`."""
        hidden, direct = step.context
        hidden = nn.functional.silu(hidden + self.particle_hidden(particle.asinh()))
        total = direct + self.particle_direct(particle) + self.head(hidden)
        offset, residuals, outputs = total.to(step.dtype).split(self.sizes, -1)
        return offset.squeeze(-1) - residuals.square().sum(-1) / 2, outputs


class NeuralTwist(Twist):
    """A twist for any model and proposal. Before training it has no effect.

        log ψₜ = c − ½ ‖r‖²,    (c, r) = network(past, LSTM(y_T, …, yₜ₊₁))

    Train it with `DensityRatio`, with `TwistRecursion`, or with `VSMC` and `gradient="score"`.

    Args:
        past_dim: The numbers in a state or, for a `SequenceModel`, in all tensors of a memory.
        observation_dim: The numbers in one observation.
        input_dim: The numbers in one step's inputs and in `static`. At 0 it reads neither.
        num_classes: Read the observations as labels, one-hot.
        width, depth: The size and the number of the hidden layers.
        future_size: The size of the backward LSTM.
        memory_key: Read only this entry of a memory that is a dict, such as a VRNN's "summary".

    Example:
        >>> import torchsmc
        >>> model = torchsmc.models.NonlinearBenchmark()
        >>> smc = torchsmc.SMC(model, twist=torchsmc.twists.NeuralTwist(1, 1), num_particles=8)
        >>> torchsmc.objectives.DensityRatio()(smc, model.simulate(4, 10)[1]).loss.backward()
    """

    def __init__(
        self,
        past_dim: int,
        observation_dim: int,
        *,
        input_dim: int = 0,
        num_classes: int | None = None,
        width: int = 32,
        depth: int = 1,
        future_size: int = 32,
        memory_key: str | None = None,
    ) -> None:
        super().__init__()
        self.past_dim, self.memory_key = positive_int(past_dim, "past_dim"), memory_key
        data = DataEncoder(observation_dim, input_dim, num_classes=num_classes)
        sizes = {"width": width, "depth": depth, "future_size": future_size}
        self.network = _TwistNetwork(past_dim, 0, data, reads_present=False, **sizes)

    def encode(self, batch: Batch) -> Tree:
        return self.network.encode(batch)

    def forward(self, past: Tree, step: Step) -> Tensor:
        return self.network(read_memory(past, self.past_dim, self.memory_key, step), step)[0]

    def initialize_from_data(self, y: Tree) -> None:
        """Standardize the observations that the network reads by those of `y [B, T, *]`."""
        self.network.data.initialize_from_data(y)


class RecurrentQuadraticTwist(TiedTwist):
    """A quadratic potential whose coefficients a network gives, for Gaussian priors N(μ, σ²).

        log ψ̄ₜ(x) = c − ½ ‖r‖² − ½ Σᵢ λᵢ ((xᵢ − μᵢ) / σᵢ − aᵢ)²,    ψₜ = E_f[ψ̄ₜ₊₁]
        (c, r, a, log λ) = network(past, μ, yₜ, LSTM(y_T, …, yₜ₊₁))

    With `TiedProposal` it is an amortized proposal and twist in one, for state-space models and
    for stochastic RNNs, whose μ and σ depend on the whole past. `state_dim` counts the numbers in
    one state, `past_dim=None` is `state_dim`, and the other arguments are those of `NeuralTwist`.

    Example:
        >>> import torchsmc
        >>> model = torchsmc.models.RunningExample()
        >>> twist = torchsmc.twists.RecurrentQuadraticTwist(1, 1, past_dim=2)
        >>> proposal = torchsmc.proposals.TiedProposal()
        >>> smc = torchsmc.SMC(model, proposal=proposal, twist=twist, num_particles=4)
        >>> torchsmc.objectives.TwistRecursion()(smc, model.simulate(4, 10)[1]).loss.backward()
    """

    def __init__(
        self,
        state_dim: int,
        observation_dim: int,
        *,
        past_dim: int | None = None,
        input_dim: int = 0,
        num_classes: int | None = None,
        width: int = 32,
        depth: int = 1,
        future_size: int = 32,
        memory_key: str | None = None,
    ) -> None:
        super().__init__()
        self.state_dim, self.memory_key = positive_int(state_dim, "state_dim"), memory_key
        self.past_dim = state_dim if past_dim is None else positive_int(past_dim, "past_dim")
        self.network = _TwistNetwork(
            self.past_dim + state_dim,
            2 * state_dim,
            DataEncoder(observation_dim, input_dim, num_classes=num_classes),
            width=width,
            depth=depth,
            future_size=future_size,
            reads_present=True,
        )

    def coefficients(self, batch: Batch) -> Tree:
        return self.network.encode(batch)

    def potential(self, prior: Distribution, past: Tree, step: Step) -> Quadratic:
        check_state_dim(prior, self.state_dim, "RecurrentQuadraticTwist")
        memory = read_memory(past, self.past_dim, self.memory_key, step)
        mean, variance = (gaussians.flat(v, prior).to(memory) for v in (prior.mean, prior.variance))
        certain = variance == 0  # The potential is flat in an entry that cannot move.
        variance = variance.masked_fill(certain, 1)
        particle = flatten_features([memory, mean.expand(*step.shape, -1)], step.dtype)
        constant, outputs = self.network(particle, step)
        shift, free = outputs.chunk(2, -1)
        bounded = _LOG_PRECISION_LIMIT * (free / _LOG_PRECISION_LIMIT).tanh()
        precision = (bounded + _INITIAL_LOG_PRECISION).exp()
        centre = mean + variance.sqrt() * shift
        precision = (precision / variance).masked_fill(certain, 0)
        return Quadratic(centre, constant, torch.zeros_like(centre), precision)

    def initialize_from_data(self, y: Tree) -> None:
        """Standardize the observations that the network reads by those of `y [B, T, *]`."""
        self.network.data.initialize_from_data(y)
