"""When a program is reused, rebuilt, or given up for the eager path."""

import copy
import math
import warnings

import pytest
import torch
from torch import nn
from torch.distributions import Normal

import torchsmc
from tests.core.compiled.parity import assert_compiled_equals_eager, outcome
from tests.oracles import Scalar, Y, repeat
from torchsmc.core.base import private
from torchsmc.core.compiled import compile as compiling
from torchsmc.core.compiled import run

KNOBS = {"gain": 1.0}
Y2 = repeat(Y.double(), 2)


class Tunable(Scalar):
    offset = 0.1

    def __init__(self):
        super().__init__()
        self.register_buffer("scale", torch.tensor(0.7))
        self.plain, self.options = torch.tensor(0.2), {"powers": [1]}
        self.squash, self.dropout = torch.tanh, nn.Dropout(0.5)

    def transition(self, x, step):
        mean = self.a * self.squash(self.dropout(x)) ** self.options["powers"][0]
        return Normal(KNOBS["gain"] * mean + self.offset + self.plain, self.scale)


def layer(model):
    return torchsmc.SMC(model, num_particles=4).double()


def test_new_lengths_smaller_batches_and_new_values_reuse_the_program(builds):
    smc = layer(Tunable())
    for size in [(6, 5), (6, 9), (5, 2), (1, 4)]:
        assert_compiled_equals_eager(smc, torch.randn(size, dtype=torch.float64))
        smc.model.a.data += 0.1
        smc.model.scale = smc.model.scale * 1.1
        smc.model.plain = smc.model.plain - 0.3
        smc = copy.deepcopy(smc)
    assert_compiled_equals_eager(smc, Y2, lengths=torch.tensor([2, 5]))
    assert len(builds) == 1


def test_growing_batches_compile_for_powers_of_two(builds):
    smc = layer(Scalar())
    for batch_size in range(4, 9):
        assert_compiled_equals_eager(smc, repeat(Y.double(), batch_size))
    assert len(builds) == 2


def test_a_step_that_mixes_sequences_is_not_padded(builds):
    class Mixing(Scalar):
        def transition(self, x, step):
            return Normal(self.a * x.sum(0, keepdim=True), 0.7)

    for batch_size in (4, 3):
        assert_compiled_equals_eager(layer(Mixing()), repeat(Y.double(), batch_size))
    assert len(builds) == 2


def test_no_change_gives_a_stale_result(builds, monkeypatch):
    smc = layer(Tunable())
    changes = [
        lambda: None,
        smc.eval,
        lambda: smc.model.options["powers"].insert(0, 2),
        lambda: setattr(smc.model, "squash", torch.sin),
        lambda: monkeypatch.setattr(Tunable, "offset", -0.4),
        lambda: monkeypatch.setitem(KNOBS, "gain", 0.5),
        lambda: monkeypatch.setattr(Tunable, "emission", lambda self, x, step: Normal(x, 2.0)),
        lambda: smc.model.dropout.register_forward_hook(lambda module, given, x: -x / 2),
        lambda: setattr(smc, "ess_threshold", 0.9),
        lambda: smc.model.a.requires_grad_(False),
    ]
    for change in changes:
        change()
        assert_compiled_equals_eager(smc, Y2)
    assert_compiled_equals_eager(smc.float(), Y2.float(), tolerance=1e-4)


def test_gradients_reach_derived_tensors_once_and_hooks_run_once(builds):
    class Derived(Scalar):
        def transition(self, x, step):
            return Normal(self.a * x + self.shift, 0.7)

    gradients = []
    for compiled in (False, True):
        smc = layer(Derived())
        smc.model.shift = smc.model.a.sin()
        smc.model.c.register_hook(lambda gradient: 2 * gradient)
        if compiled:
            smc.compile()
        torch.manual_seed(1)
        smc(Y2).log_z.sum().backward()
        gradients.append([smc.model.a.grad, smc.model.c.grad])
    torch.testing.assert_close(*gradients)
    assert builds


class Normalized(Scalar):
    def __init__(self):
        super().__init__()
        self.norm = nn.BatchNorm1d(4)

    def transition(self, x, step):
        return Normal(self.norm(x), 0.7)


class Counting(Scalar):
    calls = 0

    def transition(self, x, step):
        self.calls += 1
        return Normal(x + self.calls / 9, 0.7)


def with_mean(mean):
    return type("Mine", (Scalar,), {"transition": lambda s, x, step: Normal(mean(x, step), 0.7)})


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (with_mean(lambda x, step: x if step.t > 2 else -x), "branches on it"),
        (with_mean(lambda x, step: x + math.cos(step.t)), "reads a tensor's value"),
        (with_mean(lambda x, step: x + x[x > 0].sum()), "depends on values"),
        (Normalized, "changes a buffer"),
        (Counting, "changes an attribute"),
    ],
)
def test_an_untraceable_model_warns_once_and_runs_eagerly(model, reason, builds):
    eager = layer(model())
    compiled = copy.deepcopy(eager)
    compiled.compile()
    with pytest.warns(UserWarning, match=f"runs eagerly, because .*{reason}") as caught:
        found = [outcome(compiled, Y2) for _ in range(3)]
    assert len(caught) == 1 and not builds
    torch.testing.assert_close(found, [outcome(eager, Y2) for _ in range(3)])
    torch.testing.assert_close(compiled.state_dict(), eager.state_dict())


def test_a_number_that_keeps_changing_stops_the_compiling(builds, monkeypatch):
    monkeypatch.setattr(run, "_MOST_VARIANTS", 2)
    smc = layer(Tunable())
    smc.compile()
    with pytest.warns(UserWarning, match="`offset` keeps changing"):
        for smc.model.offset in (0.1, 0.2, 0.3, 0.4):
            smc(Y2)
    assert len(builds) == 2


def test_without_a_compiler_it_warns_and_runs_eagerly(builds, monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")
    smc = layer(Scalar())
    expected = outcome(smc, Y2)
    smc.compile()
    with pytest.warns(UserWarning, match=r"no C\+\+ compiler"):
        torch.testing.assert_close(outcome(smc, Y2), expected)


def test_a_broken_private_api_falls_back_to_the_public_one(monkeypatch):
    monkeypatch.setattr(compiling, "build", lambda *arguments: private.gone)
    smc = torchsmc.SMC(Scalar(), num_particles=7, ess_threshold=0).double().requires_grad_(False)
    expected = outcome(smc, Y2)
    smc.compile()
    with pytest.warns(UserWarning, match="slower loop over torch.compile.*gone"):
        torch.testing.assert_close(outcome(smc, Y2), expected)


def test_nan_is_explained_on_the_compiled_path(builds):
    smc = layer(with_mean(lambda x, step: x + (2.5 - step.t).log())())
    smc.compile()
    with pytest.raises(torchsmc.NumericalError, match="transition gave NaN at step 3"):
        smc(Y2)


def test_compiling_keeps_the_state_dict_and_an_outer_compile_does_not_unroll(builds):
    class Network(nn.Module):
        def __init__(self):
            super().__init__()
            self.encoder, self.smc = nn.Linear(1, 1), torchsmc.SMC(Scalar(), num_particles=4)

        def forward(self, y):
            return -self.smc(y, inputs=self.encoder(y[..., None])[..., 0]).log_z.mean()

    network, graphs, y = Network(), [], torch.randn(2, 50)
    keys = list(network.state_dict())
    torch.manual_seed(1)
    expected = torch.autograd.grad(network(y), list(network.parameters()))
    network.smc.compile()
    outer = torch.compile(network, backend=lambda graph, inputs: graphs.append(graph) or graph)
    torch.manual_seed(1)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The compiled sweep")
        found = torch.autograd.grad(outer(y), list(network.parameters()))
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-3)
    assert 0 < sum(len(graph.graph.nodes) for graph in graphs) < 30
    assert list(network.state_dict()) == keys


def test_a_cache_that_fills_once_is_no_obstacle(builds):
    class Lazy(Scalar):
        def transition(self, x, step):
            if not hasattr(self, "table"):
                self.table = torch.linspace(0, 1, 9)
            return Normal(self.a * x + self.table[step.t], 0.7)

    assert_compiled_equals_eager(layer(Lazy()), Y2)


@pytest.mark.parametrize("compiled", [False, True])
def test_second_derivatives_are_refused_rather_than_wrong(compiled, builds):
    smc = layer(Scalar())
    smc.recompute = not compiled
    if compiled:
        smc.compile()
    with pytest.raises(RuntimeError, match="create_graph"):
        torch.autograd.grad(smc(Y2).log_z.sum(), smc.model.a, create_graph=True)


class Networked(Scalar):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(1, 3), nn.Dropout(0.2), nn.Linear(3, 1))

    def transition(self, x, step):
        return Normal(self.net(x[..., None])[..., 0], 0.7)


def test_inference_mode_and_autocast(builds):
    smc = torchsmc.SMC(Networked(), num_particles=4, ess_threshold=0)
    for mode in (torch.inference_mode, torch.no_grad):
        with mode():
            assert_compiled_equals_eager(smc, Y2.float(), tolerance=1e-5)
    with torch.autocast("cpu", dtype=torch.bfloat16):
        assert_compiled_equals_eager(smc, Y2.float(), tolerance=0.05)
