"""Drawing from a model: a sweep in which every weight is one."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsmc.core.base.placement import placement
from torchsmc.core.base.tree import Tree
from torchsmc.core.distributions.support import unwrap
from torchsmc.core.filtering import model_calls
from torchsmc.core.filtering.batch import checked_inputs
from torchsmc.core.filtering.model_calls import Particles
from torchsmc.core.interface.protocols import Model
from torchsmc.core.interface.result import Result, State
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
        step = step.changed(model=self.model, inputs=step.data)
        return self._draw(model_calls.first_memory(step), None, step)

    def extend(self, particles: Particles, step: Step) -> tuple[Particles, Tensor]:
        step = step.changed(model=self.model, inputs=step.data)
        return self._draw(particles.past, particles.x.shape[2:], step)

    def view(self, particles: Particles) -> Tensor:
        return particles.x

    def _draw(self, past: Tree, shape: torch.Size | None, step: Step) -> tuple[Particles, Tensor]:
        prior = model_calls.prior_of(past, step, shape)
        x = step.sample(prior)
        audit_draws(self.model.written_as("prior", past is None), step)
        likelihood = model_calls.likelihood_of(x, past, step)
        y = step.sample(likelihood)
        audit_draws(self.model.written_as("likelihood", False), step)
        step.record("y", y)
        # Zero, or NaN where the model gave NaN, so that the sweep names the method.
        gain = torch.where(y.isnan().reshape(*step.shape, -1).any(-1), torch.nan, 0.0)
        return model_calls.remember(x, y, past, step), gain


def simulate(
    model: Model,
    batch_size: int,
    num_steps: int,
    *,
    inputs: Tensor | None = None,
    compiled: bool = False,
) -> tuple[Tensor, Tensor]:
    """States `[B, T, *state]` and observations `[B, T, *observation]` drawn from `model`."""
    result = _run(
        model, (positive_int(batch_size, "batch_size"), 1), num_steps, inputs, None, compiled
    )
    assert result.history is not None
    return result.history.particles[:, :, 0].contiguous(), result.records["y"][:, :, 0].contiguous()


def forecast(
    model: Model, state: State, num_steps: int, *, inputs: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Future states and observations `[B, T, N, *]`, weighted by `state.log_weights`."""
    state = replace(state, particles=state.particles._replace(log_twist=None))
    batch_size, size = state.log_weights.shape
    result = _run(model, (batch_size, size), num_steps, inputs, state, False)
    assert result.history is not None
    return result.history.particles, result.records["y"]


@torch.no_grad()
def _run(
    model: Model,
    shape: tuple[int, int],
    num_steps: int,
    inputs: Tensor | None,
    state: State | None,
    compiled: bool,
) -> Result:
    known = [] if state is None else [state.log_weights]
    dtype, device = placement([*known, inputs] if isinstance(inputs, Tensor) else known, model)
    if state is None and dtype == torch.float32 and _starts_in_float64(model):
        dtype = torch.float64
    lengths = torch.full(shape[:1], positive_int(num_steps, "num_steps"), device=device)
    if inputs is not None:
        inputs = checked_inputs(inputs, lengths.new_ones(shape[0], num_steps).bool(), dtype)
    schedule = make_schedule(inputs, lengths, num_steps, None if state is None else state.t)
    settings = make_settings(num_particles=shape[1], ess_threshold=0, compiled=compiled)
    return Sweep(Simulation(model), schedule, settings, dtype, state).run(history=True)


def _starts_in_float64(model: Model) -> bool:
    """There are no data to follow, and a model's tensors may all lie in closures or globals."""
    if not hasattr(model, "initial"):
        return False
    with step_settings(torch.float32):
        first = model.initial()  # type: ignore[operator]
    given = vars(unwrap(first)).values() if isinstance(first, Distribution) else ()
    return any(isinstance(value, Tensor) and value.dtype == torch.float64 for value in given)
