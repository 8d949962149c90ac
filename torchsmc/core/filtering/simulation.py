"""Drawing from a model: a sweep in which every weight is one."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchsmc.core.base.capture import uncaptured
from torchsmc.core.base.generators import drawing_from
from torchsmc.core.base.placement import placement
from torchsmc.core.base.tree import Tree, leaves, tree_map, within
from torchsmc.core.distributions.laws import event_shapes, random_parts
from torchsmc.core.distributions.parameters import tensors_of
from torchsmc.core.filtering import model_calls
from torchsmc.core.filtering.batch import Batch, checked_inputs, checked_static, tensors_in
from torchsmc.core.filtering.model_calls import Particles
from torchsmc.core.filtering.optional_methods import model_context, potential_of, takes_step
from torchsmc.core.interface.protocols import Model
from torchsmc.core.interface.state import State
from torchsmc.core.interface.step import Step
from torchsmc.core.interface.targets import FeynmanKac
from torchsmc.core.stepping.checks import audit_draws
from torchsmc.core.stepping.schedule import make_schedule
from torchsmc.core.stepping.settings import make_settings, positive_int
from torchsmc.core.stepping.surroundings import step_settings
from torchsmc.core.sweeping.sweep import Sweep


class Simulation(FeynmanKac):
    """Draws states and observations, and records the latter as "y"."""

    def __init__(self, model: Model) -> None:
        super().__init__()
        self.model = model

    def start(self, step: Step) -> tuple[Particles, Tensor]:
        step = step.changed(model=self.model, **step.data)
        return self._draw(model_calls.first_memory(step), None, step)

    def extend(self, particles: Particles, step: Step) -> tuple[Particles, Tensor]:
        step = step.changed(model=self.model, **step.data)
        return self._draw(particles.past, event_shapes(particles.x), step)

    def view(self, particles: Particles) -> Tree:
        return particles.x

    def _draw(self, past: Tree, shape: Any, step: Step) -> tuple[Particles, Tensor]:
        prior = model_calls.prior_of(past, step, shape)
        x = step.sample(prior)
        audit_draws(self.model.written_as("prior", past is None), step)
        likelihood = model_calls.likelihood_of(x, past, step)
        y = step.sample(likelihood)
        audit_draws(self.model.written_as("likelihood", False), step)
        step.record("y", y)
        # Zero, or NaN where the model gave NaN, so that the sweep names the method.
        lost = torch.stack([part.isnan().reshape(*step.shape, -1).any(-1) for part in leaves(y)])
        return model_calls.remember(x, y, past, step), torch.where(lost.any(0), torch.nan, 0.0)


def simulate(
    model: Model, batch_size: int, num_steps: int, *, compiled: bool = False, **given: Any
) -> tuple[Tree, Tree]:
    """States `[B, T, *state]` and observations `[B, T, *observation]` drawn from `model`."""
    shape = positive_int(batch_size, "batch_size"), 1
    drawn = _run(model, shape, num_steps, None, compiled, **given)
    return tree_map(lambda leaf: leaf[:, :, 0].contiguous(), drawn)


def forecast(model: Model, state: State, num_steps: int, **given: Any) -> tuple[Tree, Tree]:
    """Future states and observations `[B, T, N, *]`, weighted by `state.log_weights`."""
    state = replace(state, particles=state.particles._replace(log_twist=None))
    batch_size, size = state.log_weights.shape
    return _run(model, (batch_size, size), num_steps, state, False, **given)


@uncaptured
@torch.no_grad()
def _run(
    model: Model,
    shape: tuple[int, int],
    num_steps: int,
    state: State | None,
    compiled: bool,
    *,
    inputs: Tree = None,
    static: Tree = None,
    generator: torch.Generator | None = None,
    beside: Tensor | None = None,  # gives the device, which a model without tensors cannot
) -> tuple[Tree, Tree]:
    if potential_of(model) is not None:
        raise ValueError(
            f"{model.written_as('log_potential', False)} is a score and no distribution, so this "
            f"model cannot be simulated."
        )
    known = [] if state is None else [state.log_weights]
    dtype, device = placement(known + tensors_in(inputs) + tensors_in(static), model)
    device = device if beside is None else beside.device
    if state is None and dtype == torch.float32 and _starts_in_float64(model):
        dtype = torch.float64
    lengths = torch.full(shape[:1], positive_int(num_steps, "num_steps"), device=device)
    t = (
        torch.arange(num_steps, device=device)
        + (0 * lengths if state is None else state.t.clamp(min=0))[:, None]
    )
    inputs = checked_inputs(inputs, within(lengths, num_steps), dtype)
    static = checked_static(static, shape[0], dtype)
    batch = _Unobserved(
        y=None,
        mask=None,
        inputs=inputs,
        static=static,
        lengths=lengths,
        t=t,
        model=model,
        dtype=dtype,
    )
    settings = make_settings(num_particles=shape[1], ess_threshold=0, compiled=compiled)
    with drawing_from(generator, device):
        data = {"inputs": inputs, "static": batch.static_along_time()}
        data["model_context"] = model_context(model, batch)
        schedule = make_schedule(data, lengths, num_steps, None if state is None else state.t)
        result = Sweep(Simulation(model), schedule, settings, dtype, state).run(history=True)
    assert result.history is not None
    return result.history.particles, result.records["y"]


class _Unobserved(Batch):
    """What a model's `encode` sees in a simulation."""

    def __getattribute__(self, name: str) -> Any:
        if name in ("y", "mask"):
            method = self.model.written_as("encode", False)
            raise ValueError(f"{method} reads batch.{name}, so this model cannot be simulated.")
        return super().__getattribute__(name)


def _starts_in_float64(model: Any) -> bool:
    """There are no data to follow, and a model's tensors may all lie in closures or globals."""
    if not hasattr(model, "initial") or takes_step(model.initial):
        return False
    with step_settings(torch.float32):
        first = model.initial()
    held = [t for (part,) in random_parts(first) for t in tensors_of(part)] + tensors_in(first)
    return any(tensor.dtype == torch.float64 for tensor in held)
