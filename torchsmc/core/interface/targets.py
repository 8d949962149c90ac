"""The one thing that the sweep runs: a sequence of targets in Feynman-Kac form."""

from torch import Tensor, nn

from torchsmc.core.base.tree import Tree
from torchsmc.core.interface.resampling import Resampler
from torchsmc.core.interface.step import Step


class FeynmanKac(nn.Module):
    """A sequence of targets γ₁, γ₂, …: start the particles, then extend and weigh them.

    Particles are a tensor `[B, N, *]`, or nested tuples and dicts of such tensors, with the same
    shapes at every step. The log incremental weight `[B, N]` is log γₜ − log γₜ₋₁ − log qₜ, or the
    log of an unbiased, non-negative estimate of that ratio. `sweep` runs it.

    Example:
        The chance that a Gaussian random walk stays positive for three steps is 5/16.

        >>> import torch, torchsmc
        >>> from torch.distributions import Normal
        >>> class StayPositive(torchsmc.FeynmanKac):
        ...     def start(self, step):
        ...         return self.extend(torch.zeros(step.shape), step)
        ...     def extend(self, x, step):
        ...         x = step.sample(Normal(x, 1.0))
        ...         return x, (x > 0).float().log()
        >>> out = torchsmc.sweep(StayPositive(), num_steps=3, num_particles=100_000)
        >>> abs(out.log_z.exp().item() - 5 / 16) < 0.01
        True
    """

    #: Whether `step.is_final` matters, so that the compiled loop must leave that step out.
    special_final_step = False
    #: If False, NaN stays in the result of the sequence that it hit, for the caller to deal with.
    raises_on_faults = True

    def start(self, step: Step) -> tuple[Tree, Tensor]:
        """The first particles, and their log weights log γ₁ − log q₁."""
        raise NotImplementedError(f"{type(self).__name__} must define start(step).")

    def extend(self, particles: Tree, step: Step) -> tuple[Tree, Tensor]:
        """The particles one step on, and their log incremental weights."""
        raise NotImplementedError(f"{type(self).__name__} must define extend(particles, step).")

    def view(self, particles: Tree) -> Tree:
        """The part of the particles that results show and history keeps. By default, all."""
        return particles

    def may_change_type(self, particles: Tree) -> bool:
        # Whether whole numbers in the first particles may be floats a step later.
        return False

    def choose_ancestors(self, resampler: Resampler, log_weights: Tensor, step: Step) -> Tensor:
        """Ancestors `[B, N]`. Override it to sort the particles first, or to retain one."""
        return resampler(log_weights, step.noise)
