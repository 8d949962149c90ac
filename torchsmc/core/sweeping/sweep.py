"""A whole sweep: run the loop, find the cause of any fault, and assemble the result."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsmc.core.base.noise import NoiseSource, random_state_restorer
from torchsmc.core.base.placement import placement
from torchsmc.core.base.tree import Tree, leaves, tree_map
from torchsmc.core.gradients.marginal import Marginal
from torchsmc.core.gradients.rule import GradientRule
from torchsmc.core.interface.resampling import Resampler
from torchsmc.core.interface.result import History, Result, State, check_state
from torchsmc.core.interface.targets import FeynmanKac
from torchsmc.core.stepping.checks import NumericalError
from torchsmc.core.stepping.kernel import Carry, Kernel, Outputs
from torchsmc.core.stepping.schedule import Schedule, check_lengths, make_schedule
from torchsmc.core.stepping.settings import Settings, make_settings, positive_int
from torchsmc.core.sweeping.loop import check_request, run_loop

# A state, a weight and an ancestor, each of the smallest size.
_LEAST_BYTES_A_PARTICLE = 16


def sweep(
    targets: FeynmanKac,
    *,
    num_steps: int,
    num_particles: int,
    batch_size: int = 1,
    data: Tree = None,
    lengths: Tensor | None = None,
    resampler: str | Resampler = "systematic",
    ess_threshold: float = 0.5,
    gradient: str | GradientRule = "pathwise",
    state: State | None = None,
    history: bool = False,
    compiled: bool = False,
) -> Result:
    """Run sequential Monte Carlo on any sequence of targets; Ẑ estimates the last one's mass.

    One step is importance sampling, and `ess_threshold=0` is sequential importance sampling.
    `data` has leaves `[B, T, *]`, of which each step sees its slice as `step.data`. Particles
    follow the dtype and device of `data`, or else of the targets' parameters and buffers. The
    other arguments are those of `SMC`.

    Example:
        >>> import torch, torchsmc
        >>> from torch.distributions import Normal
        >>> class Bell(torchsmc.FeynmanKac):
        ...     def start(self, step):
        ...         x = step.sample(Normal(0.0, 1.0))
        ...         return x, -x**2 / 2 - Normal(0.0, 1.0).log_prob(x)
        >>> out = torchsmc.sweep(Bell(), num_steps=1, num_particles=10)
        >>> round(out.log_z.exp().item(), 3)  # the square root of 2π
        2.507
    """
    if not isinstance(targets, FeynmanKac):
        raise TypeError(f"targets must be a torchsmc.FeynmanKac, not a {type(targets).__name__}.")
    settings = make_settings(
        num_particles=num_particles,
        resampler=resampler,
        ess_threshold=ess_threshold,
        gradient=gradient,
        compiled=compiled,
    )
    if isinstance(settings.gradient, Marginal):
        raise ValueError("gradient='marginal' needs a model's densities. Use it through SMC.")
    size = positive_int(batch_size, "batch_size"), positive_int(num_steps, "num_steps")
    for leaf in leaves(data):
        if leaf.shape[:2] != size:
            raise ValueError(
                f"data must have the shape [batch_size, num_steps, ...] = {size} + (...), "
                f"not {tuple(leaf.shape)}."
            )
    dtype, device = placement(leaves(data), targets)
    lengths = check_lengths(lengths, *size, device, continuing=state is not None)
    check_state(state, batch_size, settings.num_particles)
    schedule = make_schedule(data, lengths, num_steps, None if state is None else state.t)
    return Sweep(targets, schedule, settings, dtype, state).run(history=history)


@dataclass(frozen=True)
class Sweep:
    """All that a sweep needs, checked and laid out. It starts from `state`, if there is one."""

    targets: FeynmanKac
    schedule: Schedule
    settings: Settings
    dtype: torch.dtype
    state: State | None = None

    def window(self, start: int, stop: int, state: State | None) -> "Sweep":
        """Some of the steps, from the `state` that those before them left."""
        return replace(self, schedule=self.schedule.window(start, stop), state=state)

    def run(self, *, history: bool = False, noise: NoiseSource | None = None) -> Result:
        """Take the steps."""
        targets, schedule, settings, state = self.targets, self.schedule, self.settings, self.state
        kernel = Kernel(targets, settings, len(schedule.lengths), self.dtype, history)
        device, num_rows = schedule.lengths.device, len(schedule)
        particles_kept = kernel.batch_size * settings.num_particles * (num_rows if history else 1)
        check_request(kernel, particles_kept * _LEAST_BYTES_A_PARTICLE, num_rows, device)

        noise = noise or NoiseSource(num_rows, device)
        rewind = random_state_restorer(device)
        carry, outputs = run_loop(kernel, schedule, state, noise)
        increments = schedule.restore(outputs["increment"])
        if targets.raises_on_faults and _is_faulty(increments, targets.view(carry.particles)):
            rewind()
            _explain_fault(kernel, schedule, state, noise, increments)
        if "score" in outputs:
            rerun = torch.no_grad()(lambda: self.run().log_z_steps)
            scores = schedule.restore(outputs["score"])
            increments = settings.gradient.finish(increments, scores, rerun)
        return _assemble(kernel, schedule, state, carry, increments, outputs)


def _is_faulty(increments: Tensor, particles: Tree) -> bool:
    return not bool((increments < math.inf).all()) or any(
        bool(leaf.isnan().any()) for leaf in leaves(particles)
    )


def _explain_fault(
    kernel: Kernel, schedule: Schedule, state: State | None, noise: NoiseSource, increments: Tensor
) -> None:
    """Run the same sweep again with a check after every method, which raises at the first fault."""
    settings = replace(kernel.settings, compiled=False, recompute=False)
    with torch.no_grad():
        run_loop(
            replace(kernel, settings=settings, history=False, audit=True), schedule, state, noise
        )
    places = (~(increments < math.inf)).nonzero().tolist()
    where = f" at step {places[0][1]} of sequence {places[0][0]}" if places else ""
    raise NumericalError(f"The particles or their weights became NaN or +inf{where}.")


def _assemble(
    kernel: Kernel,
    schedule: Schedule,
    state: State | None,
    carry: Carry,
    increments: Tensor,
    outputs: Outputs,
) -> Result:
    def restored(name: str) -> Tree:
        return tree_map(schedule.restore, outputs[name])

    history = None
    if kernel.history:
        identity = torch.arange(kernel.settings.num_particles, device=increments.device)
        ancestors = schedule.restore(outputs["ancestors"], identity)
        copies = kernel.settings.gradient.copies_particles or kernel.settings.ess_threshold == 0
        history = History(
            restored("particles"), restored("log_weights"), ancestors if copies else None
        )
    never = torch.zeros_like(increments, dtype=torch.bool)
    records = {
        name.removeprefix("records/"): restored(name)
        for name in outputs
        if name.startswith("records/")
    }
    t = schedule.lengths if state is None else state.t + schedule.lengths
    return Result(
        log_z=increments.sum(1),
        log_z_steps=increments,
        ess=restored("ess").masked_fill(increments == -math.inf, 0),
        resampled=restored("resampled") if "resampled" in outputs else never,
        particles=kernel.targets.view(carry.particles),
        log_weights=carry.log_weights,
        lengths=schedule.lengths,
        state=State(carry.particles, carry.log_weights, t),
        history=history,
        records=records,
    )
