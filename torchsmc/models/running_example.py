"""The non-Markovian Gaussian model that runs through "Elements of Sequential Monte Carlo"."""

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsmc.blocks.kalman import GaussianModel, LinearGaussianForm
from torchsmc.blocks.parameters import Arguments, Learn, Value
from torchsmc.core.filtering.batch import Batch
from torchsmc.core.interface.step import Step
from torchsmc.core.stepping.settings import positive_int


class RunningExample(GaussianModel):
    """A Gaussian model in which each observation depends on every state before it.

        x₁ ~ N(0, q),    xₜ ~ N(φ xₜ₋₁, q),    yₜ ~ N(sₜ, r),    sₜ = Σₖ βᵗ⁻ᵏ xₖ

    States and observations are `[dim]`, and the memory `[2 dim]` is x followed by s. `phi` and
    `beta` are numbers or vectors; `q` and `r` may be matrices too. `learn` is True, False, or the
    names of those that become parameters. It has `exact_log_z`, `kalman_filter` and
    `kalman_smoother`.

    Example:
        >>> import torchsmc
        >>> model = torchsmc.models.RunningExample(3)
        >>> x, y = model.simulate(4, 20)
        >>> y.shape, model.exact_log_z(y).shape
        (torch.Size([4, 20, 3]), torch.Size([4]))
    """

    reads_observations = False
    emission_matrix = 1.0  # how the observation's mean moves with this step's state
    phi: Tensor
    beta: Tensor

    def __init__(
        self,
        dim: int = 1,
        *,
        phi: Value = 0.9,
        q: Value = 1.0,
        beta: Value = 0.5,
        r: Value = 1.0,
        learn: Learn = True,
    ) -> None:
        super().__init__()
        self.state_dim = self.observation_dim = positive_int(dim, "dim")
        given = Arguments(learn, phi=phi, q=q, beta=beta, r=r)
        given.keep(self, "phi", given.vector("phi", dim))
        given.keep(self, "beta", given.vector("beta", dim))
        self.q = given.covariance("q", dim, of_state=True)
        self.r = given.covariance("r", dim)

    def initial_memory(self, step: Step) -> Tensor:
        return self.phi.new_zeros(1, 1, 2 * self.state_dim)

    def prior(self, memory: Tensor, step: Step) -> Distribution:
        return self.q.normal(self.phi * memory[..., : self.state_dim])

    def likelihood(self, x: Tensor, memory: Tensor, step: Step) -> Distribution:
        return self.r.normal(self._discounted_sum(x, memory))

    def update(self, x: Tensor, y: Tensor, memory: Tensor, step: Step) -> Tensor:
        return torch.cat([x, self._discounted_sum(x, memory)], -1)

    def linear_gaussian_form(self, batch: Batch) -> LinearGaussianForm:
        size = self.state_dim
        pick_state, pick_sum = torch.eye(2 * size).to(self.phi).split(size)
        zeros = self.phi.new_zeros(size)
        return LinearGaussianForm(
            initial_mean=zeros,
            initial_covariance=self.q.matrix(),
            transition=self.phi.unsqueeze(-1) * pick_state,
            drift=zeros.expand(*batch.y.shape[:2], -1),
            transition_covariance=self.q.matrix(),
            carry=pick_sum.T @ (self.beta.unsqueeze(-1) * pick_sum),
            embedding=(pick_state + pick_sum).T,
            emission=pick_sum,
            offset=zeros.expand(*batch.y.shape[:2], -1),
            emission_covariance=self.r.matrix(),
        ).to(batch.dtype)

    def _discounted_sum(self, x: Tensor, memory: Tensor) -> Tensor:
        return x + self.beta * memory[..., self.state_dim :]
