"""Diffusions observed at discrete times, with no discretization error.

With drift α = A′ and unit noise, the density of moving from a to b in time Δ is

    N(b; a, Δ) · exp(A(b) − A(a)) · E[exp(−∫ φ(Wₛ) ds)],    φ = (α² + α′) / 2,

over Brownian bridges W from a to b. The expectation has no closed form, but where φ is bounded it
has an unbiased estimate that is never negative.
"""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Normal, constraints

from torchsmc.core.filtering.guiding import own_density
from torchsmc.core.filtering.model import StateSpaceModel
from torchsmc.core.interface.step import Step

# The bounds on φ are widened by this fraction, so that rounding cannot carry φ past them.
_SLACK = 1e-4


class Diffusion(StateSpaceModel):
    """A scalar state with dX = A′(X) dt + dW. Define `potential`, `bounds`, `initial`, `emission`.

    `inputs [B, T]` are the times since the step before, and one if there are none. `simulate` is
    exact. The transition has no density: filter with `inference.random_weight_smc`.

    Example:
        >>> from torch.distributions import Normal
        >>> class Repelling(Diffusion):  # the drift is tanh(x), so φ = 1/2
        ...     def potential(self, x): return x.cosh().log()
        ...     def bounds(self): return 0.5, 0.5
        ...     def initial(self): return Normal(0.0, 1.0)
        ...     def emission(self, x, step): return Normal(x, 0.5)
        >>> Repelling().simulate(2, 5)[0].shape
        torch.Size([2, 5])
    """

    def potential(self, x: Tensor) -> Tensor:
        """A(x), entry by entry. The drift is its derivative."""
        raise NotImplementedError(f"{type(self).__name__} must define potential(x).")

    def bounds(self) -> tuple[float, float]:
        """Numbers L and U with L ≤ (A′² + A″) / 2 ≤ U everywhere. Tight ones cost less."""
        raise NotImplementedError(f"{type(self).__name__} must define bounds().")

    def drift(self, x: Tensor) -> Tensor:
        """A′(x). It is found by automatic differentiation unless you override it."""
        return torch.func.grad(lambda z: self.potential(z).sum())(x)

    def transition(self, x: Tensor, step: Step) -> "DiffusionStep":
        if x.dim() != 2:
            raise ValueError(f"A Diffusion has a scalar state, not one of {tuple(x.shape[2:])}.")
        gap = x.new_ones(()) if step.inputs is None else step.inputs.to(x.dtype).flatten(1)
        if gap.shape[1:] not in ((), (1,)) or not (gap.isfinite() & (gap >= 0)).all():
            raise ValueError(
                f"A Diffusion's inputs are one positive time gap a step, or zero, "
                f"but step {int(step.t)} has {gap.flatten()[:8].tolist()}."
            )
        return DiffusionStep(self, x, gap)


class SineDiffusion(Diffusion):
    """dX = strength · sin(X) dt + dW, with X₁ ~ N(0, 1) and yₜ ~ N(Xₜ, noise²).

    Example:
        >>> import torch
        >>> x, y = SineDiffusion().simulate(3, 4, inputs=torch.full((3, 4), 0.5))
        >>> y.shape
        torch.Size([3, 4])
    """

    def __init__(self, *, strength: float = 1.0, noise: float = 0.5) -> None:
        super().__init__()
        if not noise > 0:
            raise ValueError(f"noise must be positive, not {noise}.")
        self.strength = nn.Parameter(torch.tensor(float(strength)))
        self.log_noise = nn.Parameter(torch.tensor(math.log(noise)))

    def potential(self, x: Tensor) -> Tensor:
        return -self.strength * x.cos()

    def bounds(self) -> tuple[float, float]:
        strength = abs(self.strength.item())
        return -strength / 2, strength**2 / 2 + 1 / 8

    def initial(self) -> Distribution:
        return Normal(0.0, 1.0)

    def emission(self, x: Tensor, step: Step) -> Distribution:
        return Normal(x, self.log_noise.exp())


class DiffusionStep(Distribution):
    """The law of a diffusion a time `gap` after it was at `origin`."""

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]
    support = constraints.real

    def __init__(self, model: Diffusion, origin: Tensor, gap: Tensor) -> None:
        self.model = model
        self.origin, self.gap = torch.broadcast_tensors(origin, gap)
        lower, upper = map(float, model.bounds())
        if not -math.inf < lower <= upper < math.inf or upper < 0:
            raise ValueError(
                f"{type(model).__name__}.bounds must give finite L ≤ U with U ≥ 0, "
                f"not {(lower, upper)}."
            )
        slack = _SLACK * max(abs(lower), abs(upper))
        self.lower, self.upper = lower - slack, upper + slack
        super().__init__(self.origin.shape, validate_args=False)

    def log_prob(self, value: Tensor) -> Tensor:
        raise TypeError(
            f"{type(self.model).__name__} has no transition density in closed form. "
            f"Filter it with torchsmc.inference.random_weight_smc."
        )

    def euler(self) -> Normal:
        """A Gaussian near this law: one Euler step, with the drift acting for at most unit time."""
        pull = self.model.drift(self.origin) * self.gap.clamp(max=1)
        return Normal(self.origin + pull, self.gap.sqrt(), validate_args=False)

    def log_estimate(self, value: Tensor, oversampling: float) -> Tensor:
        """The log of an unbiased estimate of the density at `value`."""
        tilt = self.model.potential(value) - self.model.potential(self.origin)
        brownian = own_density(Normal(self.origin, self.gap.sqrt(), validate_args=False), value)
        bridge = self._log_poisson_estimate(self.origin, value, self.gap, oversampling)
        return brownian + tilt + bridge - self.lower * self.gap

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Exact draws by rejection, over pieces of time short enough to accept often."""
        x = self.origin.expand(*sample_shape, *self.batch_shape)
        pieces = max(math.ceil(float(self.gap.max()) * (self.upper - min(self.lower, 0))), 1)
        gap = (self.gap / pieces).expand(x.shape).flatten()
        position = x.flatten().clone()
        for _ in range(pieces):
            waiting = position.isfinite().nonzero()[:, 0]
            while len(waiting):
                end, accepted = self._attempt(position[waiting], gap[waiting])
                position[waiting[accepted]] = end[accepted]
                waiting = waiting[~accepted]
        return position.reshape(x.shape)

    def _attempt(self, origin: Tensor, gap: Tensor) -> tuple[Tensor, Tensor]:
        # φ ≤ U implies |α| ≤ √(2U), so Brownian motion with that drift, up or down, is an envelope.
        speed = math.sqrt(2 * self.upper)
        direction = 2 * torch.randint_like(origin, 2) - 1
        move = direction * speed * gap + gap.sqrt() * torch.randn_like(origin)
        end = origin + move
        tilt = self.model.potential(end) - self.model.potential(origin)
        log_chance = tilt - torch.logaddexp(speed * move, -speed * move)
        self._check_range(log_chance <= 0.01, end)  # It is under zero, but for rounding.
        log_chance = log_chance + self._log_poisson_estimate(origin, end, gap, 1.0)
        return end, torch.rand_like(origin).log() < log_chance

    def _log_poisson_estimate(
        self, origin: Tensor, end: Tensor, gap: Tensor, oversampling: float
    ) -> Tensor:
        """log Π (1 − (φ(W) − L) / λ) over Poisson times of rate λ ≥ U − L on a bridge.

        The product lies in [0, 1], and its mean is E[exp(−∫ (φ − L))].
        """
        rate = oversampling * (self.upper - self.lower)
        total, position, remaining = torch.zeros_like(end), origin, gap.where(gap > 0, 1)
        going = torch.full_like(end, rate > 0, dtype=torch.bool) & (gap > 0)
        while going.any():
            wait = torch.empty_like(end).exponential_(rate)
            going = going & (wait < remaining)
            wait = wait.where(going, 0)
            spread = (wait * (1 - wait / remaining)).sqrt()
            position = position.lerp(end, wait / remaining) + spread * torch.randn_like(end)
            remaining = remaining - wait
            slope = torch.func.grad(lambda z: self.model.drift(z).sum())(position)
            phi = (self.model.drift(position).square() + slope) / 2
            self._check_range((self.lower <= phi) & (phi <= self.upper), position)
            total = total + torch.log1p(-(phi - self.lower).where(going, 0) / rate)
        return total

    def _check_range(self, holds: Tensor, position: Tensor) -> None:
        broken = ~holds & position.isfinite()
        if broken.any():
            raise ValueError(
                f"(A′² + A″) / 2 is NaN or outside {type(self.model).__name__}.bounds() = "
                f"{self.model.bounds()} near x = {position[broken][0].item():.4g}, "
                f"so the weights would be wrong."
            )
