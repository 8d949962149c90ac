"""The SMC layer."""

from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from torchsmc.core.base.capture import uncaptured
from torchsmc.core.base.generators import drawing_from
from torchsmc.core.base.tree import Tree
from torchsmc.core.distributions.laws import map_parts
from torchsmc.core.filtering.batch import Batch, make_batch, tensors_in
from torchsmc.core.filtering.filter import Filter
from torchsmc.core.filtering.marginal_filter import MarginalFilter
from torchsmc.core.filtering.model import SequenceModel
from torchsmc.core.filtering.parts import Proposal, Twist
from torchsmc.core.gradients.marginal import Marginal
from torchsmc.core.gradients.rule import GradientRule
from torchsmc.core.interface.resampling import Resampler
from torchsmc.core.interface.result import Result
from torchsmc.core.interface.state import State, check_state
from torchsmc.core.stepping.settings import Settings, make_settings
from torchsmc.core.sweeping.sweep import Sweep


class SMC(nn.Module):
    """Sequential Monte Carlo as a layer: observations in, a differentiable log Ẑ out.

        Ẑ = Πₜ Σᵢ wₜ₋₁ⁱ · f(xₜⁱ) g(yₜ | xₜⁱ) ψₜⁱ / (q(xₜⁱ) ψₜ₋₁ⁱ),    E[Ẑ] = p(y₁:T)

    Args:
        model: Gives f and g.
        proposal: Gives q. None is the bootstrap filter, q = f.
        twist: Gives ψ. None is ψ = 1.
        num_particles: N.
        resampler: "systematic", "stratified", "multinomial", "residual", "ssp", "killing", or a
            `Resampler`.
        ess_threshold: A sequence resamples when its ESS falls under this fraction of N. At 0 it
            never does, at 1 always.
        gradient: "pathwise" leaves out the resampling term and suits proposals. "stop_gradient"
            is a consistent estimate of ∇ log Z and suits models. See `torchsmc.gradients` for more.
        recompute: Keep only the particles for the backward pass, and recompute each step there.
            The compiled path always does.
        truncate: Cut the gradient through the particles and their weights every so many steps.

    The arguments other than the three modules are attributes too, and may be set between calls.

    Example:
        >>> import torch, torchsmc
        >>> model = torchsmc.models.NonlinearBenchmark()
        >>> _, y = model.simulate(4, 20)
        >>> out = torchsmc.SMC(model, num_particles=64)(y, lengths=torch.tensor([20, 5, 9, 20]))
        >>> out.log_z.shape, out.ess.shape
        (torch.Size([4]), torch.Size([4, 20]))
    """

    def __init__(
        self,
        model: SequenceModel,
        *,
        proposal: Proposal | None = None,
        twist: Twist | None = None,
        num_particles: int,
        resampler: str | Resampler = "systematic",
        ess_threshold: float = 0.5,
        gradient: str | GradientRule = "pathwise",
        recompute: bool = False,
        truncate: int | None = None,
    ) -> None:
        super().__init__()
        _check_part("model", model, SequenceModel)
        _check_part("proposal", proposal, Proposal, optional=True)
        _check_part("twist", twist, Twist, optional=True)
        self.model = model
        self.proposal = proposal
        self.twist = twist
        self.num_particles = num_particles
        self.resampler = resampler
        self.ess_threshold = ess_threshold
        self.gradient = gradient
        self.recompute = recompute
        self.truncate = truncate
        self._compiled = False
        settings_of(self)  # Bad settings are refused now rather than at the first call.

    def compile(self, *args: Any, **kwargs: Any) -> None:
        """Turn on the fast path, in place. It gives the eager values under the same seed.

        The first call of each kind compiles. If that is impossible, it warns once with the reason
        and runs eagerly. The arguments of `nn.Module.compile` are accepted and have no effect.
        """
        self._compiled = True

    def forward(
        self,
        y: Tree,
        *,
        lengths: Tensor | None = None,
        inputs: Tree = None,
        mask: Tree = None,
        static: Tree = None,
        state: State | None = None,
        history: bool = False,
        generator: torch.Generator | None = None,
    ) -> Result:
        """Filter a batch of sequences. `y`, `inputs`, `mask` and `static` may be dicts of tensors.

        Args:
            y: Observations `[B, T, *observation]`. NaN is a missing value.
            lengths: `[B]`, for a ragged batch. What lies in the padding has no effect.
            inputs: `[B, T, *]`, controls or time gaps, which reach the model as `step.inputs`.
            mask: `[B, T]` or the shape of `y`. False is a missing value.
            static: `[B, *]`, what each sequence keeps throughout, as `step.static`.
            state: An earlier result's `.state`, to continue that run with new steps.
            history: Keep every step's particles, for trajectories and filtering summaries.
            generator: Gives all random numbers, in place of torch's global generator.
        """
        data = {"lengths": lengths, "inputs": inputs, "mask": mask, "static": static}
        return _run(self, y, data, state, history, generator)

    def step(
        self,
        y: Tree,
        *,
        state: State | None = None,
        inputs: Tree = None,
        mask: Tree = None,
        static: Tree = None,
        history: bool = False,
        generator: torch.Generator | None = None,
    ) -> Result:
        """Take in one observation `[B, *]`. `inputs` and `mask` have no time axis either.

        The result is that of a sequence of one step, and its `.state` is for the next call.
        """

        def one_step(part: Any) -> Any:
            if isinstance(part, Tensor) and not part.dim():
                raise ValueError("step takes tensors [B, ...]. For one stream pass y[None].")
            return part.unsqueeze(1) if isinstance(part, Tensor) else part

        y, inputs, mask = [x if x is None else map_parts(one_step, x) for x in (y, inputs, mask)]
        data = {"inputs": inputs, "mask": mask, "static": static}
        return self(y, **data, state=state, history=history, generator=generator)

    def extra_repr(self) -> str:
        names = "num_particles", "resampler", "ess_threshold", "gradient"
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)


def settings_of(smc: SMC, **changes: Any) -> Settings:
    """The layer's current settings, with some changed."""
    own: dict[str, Any] = {
        "num_particles": smc.num_particles,
        "resampler": smc.resampler,
        "ess_threshold": smc.ess_threshold,
        "gradient": smc.gradient,
        "recompute": smc.recompute,
        "truncate": smc.truncate,
        "compiled": smc._compiled,  # noqa: SLF001
    }
    return make_settings(**(own | changes))


def lay_out(
    smc: SMC,
    batch: Batch,
    kind: Callable[..., Filter] = Filter,
    *,
    extra: Tree = None,
    state: State | None = None,
    **changes: Any,
) -> Sweep:
    """The layer's sweep over `batch`, with targets of this `kind` and some settings changed."""
    settings = settings_of(smc, **changes)
    check_state(state, len(batch.lengths), settings.num_particles)
    if kind is Filter and isinstance(settings.gradient, Marginal):
        kind = MarginalFilter
    targets = kind(smc.model, smc.proposal, smc.twist)
    return targets.lay_out(batch, settings, extra=extra, state=state)


@uncaptured
def _run(
    smc: SMC,
    y: Tree,
    data: dict[str, Tree],
    state: State | None,
    history: bool,
    generator: torch.Generator | None,
) -> Result:
    def laid_out() -> Sweep:
        return lay_out(smc, make_batch(smc.model, y, **data, state=state), state=state)

    def run() -> Result:
        if history or not smc._compiled or data["lengths"] is not None or data["mask"] is not None:  # noqa: SLF001
            return laid_out().run(history=history)
        return _shortcut()(smc, y, data["inputs"], data["static"], state, laid_out)

    if generator is None:
        return run()
    with drawing_from(generator, *(part.device for part in tensors_in(y)[:1])):
        return run()


@cache
def _shortcut() -> Callable[..., Result]:
    from torchsmc.core.filtering.shortcut import run_plain  # Tracing tools are slow to import.

    return run_plain


def _check_part(name: str, part: Any, base: type, *, optional: bool = False) -> None:
    if not isinstance(part, base) and not (optional and part is None):
        given = f"the class {part.__name__}" if isinstance(part, type) else type(part).__name__
        raise TypeError(f"{name} must be an instance of a torchsmc.{base.__name__}, not {given}.")
