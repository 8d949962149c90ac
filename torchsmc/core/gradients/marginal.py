"""The rule that selects the marginal particle filter (Klaas, de Freitas and Doucet 2005)."""

from torch import Tensor

from torchsmc.core.gradients.rule import GradientRule, StopGradient
from torchsmc.core.interface.step import Step


class Marginal(GradientRule):
    """Weighs each resampled particle against every possible ancestor instead of its own.

        wₜⁱ ∝ g(yₜ | xₜⁱ) · Σⱼ wₜ₋₁ʲ f(xₜⁱ | xₜ₋₁ʲ) / Σⱼ stop(wₜ₋₁ʲ) q(xₜⁱ | xₜ₋₁ʲ)

    Ẑ stays unbiased, also under twists and adaptive resampling. The gradient is a consistent
    estimate of ∇ log Z, like that of "stop_gradient", but does not suffer from the collapse of the
    genealogy. A step costs O(N²). It needs a `StateSpaceModel` and a proposal with a density, and
    gives no trajectories.

    Example:
        >>> import torchsmc
        >>> model = torchsmc.models.NonlinearBenchmark()
        >>> smc = torchsmc.SMC(model, num_particles=8, gradient="marginal")
        >>> smc(model.simulate(2, 5)[1]).log_z.shape
        torch.Size([2])
    """

    copies_particles = False

    def weigh_draws(self, log_weights: Tensor, step: Step) -> tuple[Tensor, Tensor | None]:
        return StopGradient().weigh_draws(log_weights, step)
