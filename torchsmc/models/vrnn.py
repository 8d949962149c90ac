"""The variational recurrent neural network."""

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchsmc.blocks.networks import SharedDropout, flatten_features, mlp, output_bias
from torchsmc.blocks.observations import input_features
from torchsmc.blocks.outputs import GaussianOutput, make_output
from torchsmc.core.base.tree import Tree
from torchsmc.core.filtering.model import SequenceModel
from torchsmc.core.interface.step import Step
from torchsmc.core.stepping.settings import positive_int

CELLS = {"gru": nn.GRUCell, "lstm": nn.LSTMCell}


class VRNN(SequenceModel):
    """A recurrent network with a Gaussian state at each step (Chung et al., 2015).

        xₜ ~ N(μ(hₜ₋₁, uₜ), σ(hₜ₋₁, uₜ)²),    yₜ ~ output(a(xₜ), hₜ₋₁, uₜ),
        hₜ = cell(hₜ₋₁, a(xₜ), b(yₜ), uₜ)

    States are `[state_dim]`, observations `[observation_dim]` and inputs u `[input_dim]`. The
    memory is a dict: "cell" is the cell's own state, and "summary" `[hidden_size]` is h after
    dropout, which is all that the next step's distributions read.

    Args:
        output: "gaussian", "bernoulli", "poisson", or "categorical" with `num_classes`. The
            entries of an observation are independent given the state and the memory.
        cell: "gru" or "lstm".
        hidden_size: The size of h, a(x) and b(y).
        width: The size of the hidden layers of the prior and the decoder. None is `hidden_size`.
        decoder_depth: The number of hidden layers of the decoder.
        dropout: The rate on the cell's input and output in training mode, with one mask for all of
            a sequence's particles. Call `eval()` before you score, forecast or simulate.

    Example:
        >>> import torchsmc
        >>> model = torchsmc.models.VRNN(5, state_dim=2, hidden_size=8, output="poisson")
        >>> x, y = model.simulate(4, 10)
        >>> x.shape, torchsmc.SMC(model, num_particles=8)(y).log_z.shape
        (torch.Size([4, 10, 2]), torch.Size([4]))
    """

    def __init__(
        self,
        observation_dim: int,
        *,
        state_dim: int = 8,
        input_dim: int = 0,
        output: str = "gaussian",
        num_classes: int | None = None,
        cell: str = "lstm",
        hidden_size: int = 32,
        width: int | None = None,
        decoder_depth: int = 1,
        dropout: float = 0.0,
    ) -> None:
        super().__init__()
        if cell not in CELLS:
            raise ValueError(f"Unknown cell {cell!r}. Give {' or '.join(CELLS)}.")
        self.observation_dim, self.input_dim = observation_dim, input_dim
        self.state_dim = positive_int(state_dim, "state_dim")
        self.hidden_size = size = positive_int(hidden_size, "hidden_size")
        layers = [size if width is None else width]
        self.output = make_output(output, observation_dim, num_classes)
        self.state_output = GaussianOutput(state_dim)
        self.state_encoder = nn.Sequential(nn.Linear(state_dim, size), nn.SiLU())
        self.observation_encoder = nn.Sequential(
            nn.Linear(self.output.num_features, size), nn.SiLU()
        )
        self.prior_network = mlp(size + input_dim, layers, self.state_output.size)
        self.decoder = mlp(2 * size + input_dim, layers * decoder_depth, self.output.size)
        self.cell = CELLS[cell](2 * size + input_dim, size)
        self.dropout = SharedDropout(dropout)

    def initial_memory(self, step: Step) -> dict[str, Tree]:
        return initial_cell_memory(self.cell)

    def prior(self, memory: dict[str, Tree], step: Step) -> Distribution:
        return self.state_output(self.prior_network(self._with_inputs([memory["summary"]], step)))

    def likelihood(self, x: Tensor, memory: dict[str, Tree], step: Step) -> Distribution:
        features = self._with_inputs([self.state_encoder(x), memory["summary"]], step)
        return self.output(self.decoder(features))

    def update(self, x: Tensor, y: Tensor, memory: dict[str, Tree], step: Step) -> dict[str, Tree]:
        seen = self.observation_encoder(self.output.features(y.to(x.dtype)))
        features = self._with_inputs([self.state_encoder(x), seen], step)
        return advance_cell(self.cell, self.dropout, features, memory, step)

    @torch.no_grad()
    def initialize_from_data(self, y: Tensor) -> None:
        """Start the decoder at the distribution of `y [B, T, observation_dim]` as a whole."""
        output_bias(self.decoder).copy_(self.output.fit(y))

    def _with_inputs(self, features: list[Tensor], step: Step) -> Tensor:
        inputs = input_features(step.inputs, self.input_dim, self, step.dtype)
        return flatten_features([*features, inputs], step.dtype)


def initial_cell_memory(cell: nn.RNNCellBase) -> dict[str, Tree]:
    """The "cell" and "summary" of a memory before the first step."""
    zeros = cell.weight_hh.new_zeros(1, 1, cell.hidden_size)
    return {"cell": (zeros, zeros) if isinstance(cell, nn.LSTMCell) else zeros, "summary": zeros}


def advance_cell(
    cell: nn.RNNCellBase, dropout: SharedDropout, features: Tensor, memory: Tree, step: Step
) -> dict[str, Tree]:
    """The "cell" and "summary" once the cell has read `features [B, N, F]`.

    All dropout happens here, once a step, so that the prior and the likelihood stay functions of
    the memory however often a proposal calls them.
    """
    lead, rows = features.shape[:2], dropout(features, step).flatten(0, 1)
    if isinstance(cell, nn.LSTMCell):
        pair = cell(rows, tuple(part.flatten(0, 1) for part in memory["cell"]))
        hidden, slow = (part.unflatten(0, lead) for part in pair)
        return {"cell": (hidden, slow), "summary": dropout(hidden, step)}
    hidden = cell(rows, memory["cell"].flatten(0, 1)).unflatten(0, lead)
    return {"cell": hidden, "summary": dropout(hidden, step)}
