"""The layer under torch.compile, torch.export, torch.jit.trace and torch.vmap."""

import pytest
import torch
from torch import nn
from torch.distributions import Normal
from torch.testing import assert_close

import torchsmc
from tests.oracles import Scalar


class Parts(torchsmc.StateSpaceModel):
    def __init__(self):
        super().__init__()
        self.drag = nn.Parameter(torch.tensor(0.8))

    def initial(self, step):
        return {"place": step.static, "speed": Normal(0.0, 1.0)}

    def transition(self, x, step):
        speed = Normal(self.drag * x["speed"] + step.inputs, 0.4)
        return {"place": x["place"] + x["speed"], "speed": speed}

    def emission(self, x, step):
        return {"gps": Normal(x["place"], 1.5), "dial": Normal(x["speed"], 0.7)}


class Drift(torchsmc.FeynmanKac):
    def start(self, step):
        return self.extend(torch.zeros(step.shape), step)

    def extend(self, x, step):
        x = step.sample(Normal(x + step.data, 1.0))
        return x, -x.square()


class Network(nn.Module):
    def __init__(self, use):
        super().__init__()
        self.use, self.gain = use, nn.Parameter(torch.tensor(0.6))
        self.smc = torchsmc.SMC(Parts() if use is streaming else Scalar(), num_particles=8)

    def forward(self, y):
        return self.gain * self.use(self.smc, (self.gain * y).tanh())


def filtering(smc, y):
    return smc(y, history=True).filtering_mean().sum(1)


def streaming(smc, y):
    state, total = None, 0
    for now in y.unbind(1):
        out = smc.step({"gps": now, "dial": -now}, state=state, inputs=now, static=y[:, 0])
        state = out.state
        total = total + out.log_z + (out.log_weights.exp() * out.particles["place"]).sum(1)
    return total


def sweeping(smc, y):
    return torchsmc.sweep(
        Drift(), num_steps=y.shape[1], num_particles=8, batch_size=2, data=y
    ).log_z


def simulating(smc, y):
    return smc.model.simulate(*y.shape, inputs=y)[1].sum(1)


def twice(network, y):
    """Two calls, which must not share their noise, and their gradient."""
    torch.manual_seed(1)
    values = torch.stack([network(y), network(y)])
    assert not values[0].equal(values[1])
    return values, torch.autograd.grad(values.sum(), [*network.parameters()], allow_unused=True)


@pytest.mark.parametrize(
    ("use", "compiled"),
    [(use, False) for use in (filtering, streaming, sweeping, simulating)] + [(streaming, True)],
)
@pytest.mark.filterwarnings("error:The compiled sweep")
def test_an_enclosing_network_compiles_around_it(use, compiled):
    def backend(graph, inputs):
        sizes.append(len(graph.graph.nodes))
        assert not any(
            "rand" in str(n.target) or "normal" in str(n.target) for n in graph.graph.nodes
        )
        return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

    torch.compiler.reset()
    network, y, sizes = Network(use), torch.randn(2, 4), []
    expected = twice(network, y)
    if compiled:
        network.smc.compile()
    assert_close(twice(torch.compile(network, backend=backend), y), expected, rtol=1e-4, atol=1e-4)
    assert 0 < len(sizes) < 12


@pytest.mark.parametrize("use", [filtering, sweeping, simulating])
@pytest.mark.parametrize(
    ("capture", "message"),
    [
        (lambda f, y: torch.export.export(f, (y,)), "torch.export cannot capture"),
        (lambda f, y: torch.export.export(f, (y,), strict=True), "torch.export cannot capture"),
        (lambda f, y: torch.jit.trace(f, y), "torch.jit.trace cannot capture"),
        (lambda f, y: torch.vmap(f)(y[None]), "torch.vmap cannot map"),
        (lambda f, y: torch.vmap(f, randomness="same")(y[None]), "torch.vmap cannot map"),
        (lambda f, y: torch.vmap(f, randomness="different")(y[None]), "torch.vmap cannot map"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*torch.jit.trace.*deprecated")
def test_what_cannot_work_says_so(use, capture, message):
    with pytest.raises(RuntimeError, match=message):
        capture(Network(use), torch.randn(2, 4))


def test_vmap_over_parameters_says_so_and_over_tangents_works():
    network, y = Network(filtering), torch.randn(2, 4)

    def value(a):
        torch.manual_seed(1)
        return torch.func.functional_call(network, {"smc.model.a": a}, (y,))

    with pytest.raises(RuntimeError, match=r"torch\.vmap cannot map"):
        torch.vmap(value, randomness="same")(torch.rand(3))
    a = torch.tensor(0.7)
    assert_close(torch.func.jacfwd(value, randomness="same")(a), torch.func.jacrev(value)(a))
