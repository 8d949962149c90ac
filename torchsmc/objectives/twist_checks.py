"""Says when a bound cannot teach a twist anything."""

import warnings

from torchsmc.core.filtering.layer import SMC, settings_of
from torchsmc.core.gradients.rule import Pathwise, StopGradient
from torchsmc.objectives.base import guide_parameters
from torchsmc.proposals.learned.tied import TiedProposal
from torchsmc.twists.per_step import QuadraticTwist


def warn_unless_twist_learns(smc: SMC) -> None:
    """Warn if any of the twist acts only through resampling, which the gradient leaves out."""
    learned = any(p.requires_grad for p in guide_parameters(smc, smc.twist))
    # A term in the past alone cancels out of a tied proposal, and so is not learned through it.
    tied = any(isinstance(part, TiedProposal) for part in smc.modules()) and any(
        isinstance(part, QuadraticTwist) and not part.memory_dim for part in smc.modules()
    )
    if learned and not tied and isinstance(settings_of(smc).gradient, Pathwise | StopGradient):
        warnings.warn(
            f"Some or all of {type(smc.twist).__name__} acts only through resampling, which the "
            f"gradient rule {smc.gradient!r} cannot improve, so training on the bound may make it "
            f"far worse than no twist. Use the objective TwistRecursion or DensityRatio, or "
            f"gradient='score' with resampler='multinomial'.",
            stacklevel=3,
        )
