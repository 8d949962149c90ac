"""What users' methods run under, and what they cannot disturb."""

import contextlib
import threading

import pytest
import torch
from torch import distributions as td

import torchsmc
from tests.oracles import Y
from tests.written import model, proposal


def test_python_numbers_and_whole_tensors_follow_float64_data():
    seen = []

    def emission(x, step):
        made = [
            0.1 * step.t,
            step.t / 10,
            torch.full((), 0.1),
            torch.tensor(0.1),
            td.Normal(0.1, 1).loc,
        ]
        made += [
            torch.where(step.t > 0, 0.1, 0.2),
            torch.linspace(0.1, 1, 2)[0],
            torch.eye(1)[0, 0] / 10,
        ]
        made += [torch.normal(0.1, 0.0, (1,))[0]]
        seen[:] = [value.item() for value in made]
        assert torch.get_default_dtype() == x.float().dtype == torch.float32
        return td.Normal(x, 1.0)

    torchsmc.SMC(model(emission=emission), num_particles=2)(Y[None, :2].double())
    assert seen == [0.1] * 9


def test_float64_inputs_stay_exact_and_still_suit_a_float32_network():
    network, gaps = torch.nn.Linear(2, 1), []

    def transition(x, step):
        gaps.append((step.inputs[..., 0] - step.inputs[..., 1]).item())
        return td.Normal(x + network(step.inputs / 1e9)[..., 0], 1.0)

    now = 1.7e9 + torch.arange(3, dtype=torch.float64)
    inputs = torch.stack([now, now - 0.25], -1)[None]
    out = torchsmc.SMC(model(transition=transition), num_particles=2)(Y[None, :3], inputs=inputs)
    assert gaps == [0.25, 0.25] and out.particles.dtype == out.log_z.dtype == torch.float32


def test_overlapping_sweeps_leave_other_threads_alone():
    results, gates = {}, {torch.float32: threading.Event(), torch.float64: threading.Event()}
    inside = threading.Semaphore(0)

    def run(dtype):
        def initial():
            inside.release()
            gates[dtype].wait(30)
            results[dtype] = td.Normal(0.0, -1.0).scale.dtype
            return td.Normal(0.0, 1.0)

        torchsmc.SMC(model(initial=initial), num_particles=2)(torch.zeros(1, 1, dtype=dtype))

    def assert_as_usual():
        assert torch.zeros(1).dtype == torch.float32
        with pytest.raises(ValueError, match="scale"):
            td.Normal(0.0, -1.0)

    td.Distribution.set_default_validate_args(True)
    threads = {dtype: threading.Thread(target=run, args=[dtype]) for dtype in reversed(gates)}
    for thread in threads.values():
        thread.start()
        assert inside.acquire(timeout=30)
        assert_as_usual()
    for dtype, thread in threads.items():
        gates[dtype].set()
        thread.join()
        assert_as_usual()
    assert results == {dtype: dtype for dtype in gates}
    assert vars(td.Distribution)["_validate_args"] is True


def test_requests_of_changing_shape_never_share_numbers():
    numbers = []

    def transition(x, step):
        numbers.extend(step.noise.normal((*step.shape, 1 + int(step.t) % 3)).flatten().tolist())
        return td.Normal(x, 1.0)

    torchsmc.SMC(model(transition=transition), num_particles=2)(torch.zeros(1, 30).double())
    assert len(set(numbers)) == len(numbers) > 100


@pytest.mark.parametrize("mode", [contextlib.nullcontext, torch.inference_mode])
@pytest.mark.parametrize("lengths", [None, [5, 3]])
def test_methods_that_work_in_place_give_what_pure_ones_do(mode, lengths):
    def outcome(add):
        def guide(prior, past, step):
            return td.Normal(add(prior.loc, add(step.y, 1.0) / 9) if past is not None else 0.0, 1.2)

        written = model(
            transition=lambda x, step: td.Normal(add(x, add(step.inputs, 0.5)), 1.0),
            emission=lambda x, step: td.Normal(add(x, step.inputs), 1.0),
        )
        smc = torchsmc.SMC(written, proposal=proposal(guide), num_particles=8, ess_threshold=0.3)
        torch.manual_seed(1)
        y = torch.stack([Y, -Y])
        with mode():
            out = smc(y, inputs=y / 3, lengths=lengths, history=True)
            later = smc(y, inputs=y / 3, state=out.state)
        return out.log_z, out.history.particles, out.particles, later.log_z

    torch.testing.assert_close(outcome(torch.Tensor.add_), outcome(torch.add))


def test_targets_that_work_in_place_alter_neither_history_nor_what_the_caller_holds():
    class Count(torchsmc.FeynmanKac):
        def start(self, step):
            return torch.zeros(step.shape), torch.zeros(step.shape)

        def extend(self, x, step):
            x += step.data.add_(1)
            step.record("count", x[:, 0])
            return x, torch.zeros(step.shape)

    data = torch.zeros(2, 4)
    sizes = {"num_steps": 4, "num_particles": 3, "batch_size": 2, "data": data}
    out = torchsmc.sweep(Count(), **sizes, history=True)
    torchsmc.sweep(Count(), **sizes, state=out.state)
    assert (
        out.history.particles[0, :, 0].tolist() == out.records["count"][0].tolist() == [0, 1, 2, 3]
    )
    assert (out.particles == 3).all() and not data.any()
    assert torchsmc.sweep(Count(), **sizes, lengths=[4, 2]).particles[:, 0].tolist() == [3, 1]
