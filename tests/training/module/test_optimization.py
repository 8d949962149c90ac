import pytest
import torch

from torchsmc.training.config.schema import Schedule
from torchsmc.training.module.optimization import Optimization, rate_factor


def optimization(**changes):
    names = ("model.a", "proposal.net.w", "proposal.network")
    config = {
        "_target_": "torch.optim.SGD",
        "lr": 1.0,
        "parts": {},
        "schedule": {"kind": "linear", "steps": 4, "warmup_steps": 0, "final_factor": 0.0},
        "clip_norm": None,
        "average_decay": None,
        "max_skipped_steps": 1,
    }
    parameters = {name: torch.nn.Parameter(torch.tensor(0.0)) for name in names}
    for parameter in parameters.values():
        parameter.grad = torch.tensor(1.0)
    return Optimization(parameters, config | changes)


@pytest.mark.parametrize(
    ("kind", "third"), [("cosine", 0.7525), ("linear", 0.67), ("exponential", 0.01 ** (1 / 3))]
)
def test_schedules_warm_up_decay_and_then_stay(kind, third):
    schedule = Schedule(kind=kind, steps=12, warmup_steps=3, final_factor=0.01)
    factors = [rate_factor(schedule, step) for step in (0, 2, 3, 6, 12, 99)]
    assert factors == pytest.approx([0.25, 0.75, 1, third, 0.01, 0.01])


def test_the_longest_whole_prefix_decides_a_parameters_rate():
    chosen = optimization(
        parts={"proposal": {"lr": 0.1}, "proposal.net": {"lr": 0.01}, "twist": {}}
    )
    chosen.set_rates(2)
    chosen.optimizer.step()
    moves = [-parameter.item() for parameter in chosen.parameters.values()]
    assert moves == pytest.approx([0.5, 0.005, 0.05])


def test_clipping_scales_the_whole_gradient_and_notices_overflow():
    chosen = optimization(clip_norm=0.3)
    assert chosen.clip()
    assert chosen.parameters["model.a"].grad == pytest.approx(0.3 / 3**0.5, rel=1e-5)
    unclipped = optimization()
    assert unclipped.clip() and unclipped.parameters["model.a"].grad == 1
    unclipped.parameters["model.a"].grad = torch.tensor(torch.inf)
    assert not unclipped.clip()


def test_the_average_is_exponential():
    chosen = optimization(average_decay=0.75)
    for step in range(100, 103):
        chosen.optimizer.step()
        chosen.update_average(step)
    assert chosen.average["model.a"] == pytest.approx(0.75 * (0.75 * -1 + 0.25 * -2) + 0.25 * -3)
