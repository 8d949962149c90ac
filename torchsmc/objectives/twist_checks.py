"""Says when a bound cannot teach a twist anything."""

import warnings

from torchsmc.core.gradients.rule import Pathwise, StopGradient
from torchsmc.core.layer import SMC, settings_of
from torchsmc.objectives.base import guide_parameters
from torchsmc.proposals.tied import TiedProposal


def warn_unless_twist_learns(smc: SMC) -> None:
    """Warn if the twist acts only through resampling, whose effect the gradient leaves out."""
    learned = any(p.requires_grad for p in guide_parameters(smc, smc.twist))
    tied = any(isinstance(part, TiedProposal) for part in smc.modules())
    if learned and not tied and isinstance(settings_of(smc).gradient, Pathwise | StopGradient):
        warnings.warn(
            f"{type(smc.twist).__name__} acts only through resampling, which the gradient rule "
            f"{smc.gradient!r} cannot improve, so training on the bound may make it worse than no "
            f"twist. Use the objective TwistRecursion or DensityRatio, or gradient='score'.",
            stacklevel=3,
        )
