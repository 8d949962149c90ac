import math

import pytest
import torch
from torch.distributions import Categorical, Dirichlet, Independent, Normal, Uniform

import torchsmc
from tests.oracles import Hidden, Y, assert_mean, assert_unbiased, repeat
from torchsmc.inference import nested_smc
from torchsmc.inference.filters import nested
from torchsmc.models import LinearGaussian, RunningExample

DENSE = torch.tensor([[1.0, 0.5, -0.2], [0.5, 1.3, 0.3], [-0.2, 0.3, 0.8]])
# Not simulated: an outlier would leave so few particles too noisy to show a bias.
DATA = torch.tensor([[[0.9, -0.6, 0.4], [0.5, -1.1, 1.0], [1.6, -0.7, 0.2], [0.8, 0.3, -0.5]]])
MODELS = {
    "separable": lambda: RunningExample(3, phi=0.7, q=0.8, r=1.4),
    "correlated": lambda: RunningExample(3, q=DENSE, r=1.5 * DENSE.flip(0, 1)),
    "two outputs": lambda: LinearGaussian(3, 2, emission_matrix=DENSE[:2], emission_covariance=2.0),
}


class Wider(torchsmc.Proposal):
    def forward(self, prior, past, step):
        return Independent(Normal(prior.mean + 0.2, 1.2 * prior.stddev), 1)


class Tilt(torchsmc.Twist):
    def forward(self, past, step):
        return 0.8 + 0.2 * past[..., 0]


def check(model, **parts):
    y = DATA[:, :3, : model.simulate(1, 1)[1].shape[2]].clone()
    y[0, 1, 0] = math.nan
    exact = model.exact_log_z(y).detach()
    smc = torchsmc.SMC(model, num_particles=3, **parts)
    out = nested_smc(smc, repeat(y[0], 6000), num_inner_particles=4)
    assert_unbiased(out.log_z, exact)
    weights = (out.log_z[:, None] + out.log_weights - exact).exp()
    mean = model.kalman_filter(y).mean[0, -1].detach()
    assert_mean((weights[..., None] * out.particles).sum(1), mean)


@pytest.mark.parametrize("guided", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_properly_weighted_with_few_particles(name, guided):
    check(MODELS[name](), **({"proposal": Wider(), "twist": Tilt()} if guided else {}))


@pytest.mark.parametrize(("name", "answer"), [("separable", False), ("correlated", True)])
def test_misjudging_the_structure_causes_no_bias(name, answer, monkeypatch):
    monkeypatch.setattr(nested._Entries, "are_separable", lambda self: answer)
    check(MODELS[name]())


def test_a_discrete_scalar_state():
    smc = torchsmc.SMC(Hidden(), num_particles=2)
    assert_unbiased(
        nested_smc(smc, repeat(Y, 8000), num_inner_particles=3).log_z, Hidden().exact(Y)
    )


def test_a_likelihood_of_bounded_support_that_couples_the_entries():
    class Window(torchsmc.StateSpaceModel):
        def initial(self):
            return Independent(Categorical(torch.tensor([[0.8, 0.2], [0.7, 0.3]])), 1)

        def emission(self, x, step):
            total = x.sum(-1, keepdim=True).expand(x.shape)
            return Independent(Uniform(total - 0.5, total + 0.5), 1)

    smc = torchsmc.SMC(Window(), num_particles=2)
    out = nested_smc(smc, torch.full((6000, 1, 2), 2.0), num_inner_particles=4)
    assert_unbiased(out.log_z, math.log(0.2 * 0.3))


def test_it_beats_a_bootstrap_filter_of_equal_size_in_100_dimensions():
    model = RunningExample(100, learn=False)
    y = model.simulate(4, 5)[1]
    exact = model.exact_log_z(y)
    inner = nested_smc(torchsmc.SMC(model, num_particles=10), y, num_inner_particles=30).log_z
    flat = torchsmc.SMC(model, num_particles=300)(y).log_z
    assert ((exact - inner).abs() < (exact - flat) / 2).all()


def test_a_ragged_batch_has_the_layout_of_the_layer():
    model, lengths = RunningExample(2), torch.tensor([3, 1]).repeat(2000)
    y = DATA[..., :2]
    smc = torchsmc.SMC(model, twist=Tilt(), num_particles=3)
    out = nested_smc(smc, repeat(y[0], 4000), lengths=lengths, num_inner_particles=4, history=True)
    assert torch.equal(out.lengths, lengths) and out.filtering_mean().shape == (4000, 4, 2)
    assert not out.log_z_steps[1::2, 1:].any()
    for first, length in enumerate([3, 1]):
        exact = model.kalman_smoother(y[:, :length])
        weights = (out.log_z[:, None] + out.log_weights - exact.log_z).exp()[first::2]
        paths = out.trajectories()[first::2, :, :length]
        assert_mean((weights[..., None, None] * paths).sum(1), exact.mean[0])


def test_ctrl_c_returns_the_steps_done():
    class Impatient(Hidden):
        def transition(self, x, step):
            if step.t == 2:
                raise KeyboardInterrupt
            return super().transition(x, step)

    smc = torchsmc.SMC(Impatient(), num_particles=2)
    with pytest.warns(UserWarning, match="after 2 steps"):
        out = nested_smc(smc, repeat(Y, 1000), num_inner_particles=3)
    assert (out.lengths == 2).all()
    assert_unbiased(out.log_z, Hidden().exact(Y[:2]))


def test_a_prior_without_entries_is_refused():
    class Shares(torchsmc.StateSpaceModel):
        def initial(self):
            return Dirichlet(torch.ones(3))

    with pytest.raises(TypeError, match="Independent or MultivariateNormal"):
        nested_smc(torchsmc.SMC(Shares(), num_particles=2), Y[None], num_inner_particles=2)
