"""The full-covariance, mixture, flow and categorical proposals."""

import subprocess
import sys

import pytest
import torch
from torch import distributions as td
from torch.testing import assert_close

import torchsmc
from tests.contract_cases import Case, Positive, correlated
from tests.oracles import Hidden, Scalar, Y, assert_mean, assert_same_z, assert_unbiased, repeat
from torchsmc.objectives import AmortizedInference
from torchsmc.proposals import (
    CategoricalProposal,
    FlowProposal,
    FullCovarianceProposal,
    MixtureProposal,
)
from torchsmc.proposals.learned.mixture import GaussianMixture

continuous = pytest.mark.parametrize(
    "kind", [FullCovarianceProposal, MixtureProposal, FlowProposal]
)


class Sheet(torchsmc.StateSpaceModel):
    """A state of shape (2, 3), seen through its sum."""

    def initial(self):
        return td.Independent(td.Normal(torch.full((2, 3), 0.2), 0.5), 2)

    def emission(self, x, step):
        return td.Normal(x.sum((-2, -1)), 1.5)


class Switches(torchsmc.StateSpaceModel):
    """One step of discrete states, seen through a weighted sum."""

    def __init__(self, prior):
        super().__init__()
        self.given = prior

    def initial(self):
        return self.given

    def emission(self, x, step):
        features = x.reshape(*x.shape[:2], -1).float()
        return td.Normal(features @ torch.arange(1.0, features.shape[-1] + 1), 1.3)


def train(smc, shape, steps):
    objective = AmortizedInference()
    optimizer = torch.optim.Adam(objective.trainable(smc), lr=0.03)
    for _ in range(steps):
        optimizer.zero_grad()
        objective(smc, torch.zeros(shape)).loss.backward()
        optimizer.step()


@torch.no_grad()
def mean_ess(model, proposal, y):
    return torchsmc.SMC(model, proposal=proposal, num_particles=100)(y).ess.mean()


@continuous
@torch.no_grad()
def test_unbiased_for_a_matrix_state(kind):
    smc = Case("", Sheet, lambda: kind(6, 1, width=6)).build()
    exact = td.Normal(1.2, 3.75**0.5).log_prob(torch.tensor(2.0))
    assert_unbiased(smc(torch.full((1500, 1), 2.0)).log_z, exact)


@continuous
@torch.no_grad()
def test_no_particle_leaves_a_bounded_support(kind):
    smc = Case("", Positive, lambda: kind(1, 1, width=6)).build()
    y = torch.tensor([2.0, 1.0])
    out = smc(repeat(y, 1500))
    assert out.log_weights.isfinite().all()
    assert_same_z(out.log_z, torchsmc.SMC(smc.model, num_particles=100)(repeat(y, 1500)).log_z)


@continuous
@torch.no_grad()
def test_unbiased_in_the_marginal_filter(kind):
    case = Case("", correlated, lambda: kind(2, 3, width=6), input_dim=1, gradient="marginal")
    smc = case.build(ess_threshold=1)
    y, inputs = case.data(smc, 1, 2)
    log_z = smc(repeat(y[0], 4000), inputs=repeat(inputs[0], 4000)).log_z
    assert_unbiased(log_z, smc.model.exact_log_z(y, inputs=inputs))


def test_full_covariance_learns_what_a_diagonal_gaussian_cannot():
    model = torchsmc.models.LinearGaussian(emission_matrix=[[1.0, 1.0]], emission_covariance=0.1)
    proposal = FullCovarianceProposal(2, 1, width=4)
    train(torchsmc.SMC(model, proposal=proposal, num_particles=1), (256, 1, 1), 120)
    # The posterior's correlation is −0.91; the best diagonal Gaussian keeps about 42 of 100.
    assert mean_ess(model, proposal, model.simulate(50, 1)[1]) > 85


def test_mixture_learns_two_modes():
    class Folded(Scalar):
        def emission(self, x, step):
            return td.Normal(x.abs(), 0.2)

    model, proposal = Folded(), MixtureProposal(1, 1, num_components=2, width=8)
    train(torchsmc.SMC(model, proposal=proposal, num_particles=1), (256, 1), 150)
    # One Gaussian over the modes at ±1.5 keeps under 30 of 100.
    assert mean_ess(model, proposal, torch.full((20, 1), 1.5)) > 75


def test_mixture_density_and_gradients_of_draws_are_exact():
    given = (
        torch.tensor([0.3, -0.5]),
        torch.tensor([[-0.6, 0.4], [0.9, -0.7]]),
        torch.rand(2, 2) + 0.6,
    )
    logits, means, scales = (part.clone().requires_grad_() for part in given)
    moment = logits.softmax(0) @ (means[:, 0] * (means[:, 1] ** 2 + scales[:, 1] ** 2))
    copies = [repeat(part, 40_000).clone().requires_grad_() for part in given]
    mixture = GaussianMixture(*copies)
    x = mixture.rsample()
    found = torch.autograd.grad((x[:, 0] * x[:, 1] ** 2).sum(), copies)
    for samples, exact in zip(
        found, torch.autograd.grad(moment, (logits, means, scales)), strict=True
    ):
        assert_mean(samples, exact)
    plain = td.MixtureSameFamily(
        td.Categorical(logits=logits), td.Independent(td.Normal(means, scales), 1)
    )
    assert_close(mixture.log_prob(x), plain.log_prob(x))


def test_categorical_learns_the_locally_optimal_proposal():
    model, proposal = Hidden(), CategoricalProposal(1, 1, num_states=3, width=8)
    train(torchsmc.SMC(model, proposal=proposal, num_particles=1), (256, 1), 100)
    assert mean_ess(model, None, Y[:, None]) < 75 < 97 < mean_ess(model, proposal, Y[:, None])


@pytest.mark.parametrize(
    ("prior", "num_states"),
    [
        (td.Independent(td.Bernoulli(torch.tensor([0.3, 0.8])), 1), 2),
        (td.OneHotCategorical(torch.tensor([0.2, 0.0, 0.8])), 3),
        (td.Independent(td.Categorical(torch.tensor([[0.2, 0.5, 0.3], [0.6, 0.1, 0.3]])), 1), 3),
    ],
)
@torch.no_grad()
def test_categorical_is_unbiased_for_each_family(prior, num_states):
    size, model = prior.event_shape.numel(), Switches(prior)
    smc = Case(
        "", lambda: model, lambda: CategoricalProposal(size, 1, num_states=num_states)
    ).build()
    states = prior.sample((2000,)).unique(dim=0)
    log_fits = model.emission(states[None], None).log_prob(torch.tensor(2.0))[0]
    assert_unbiased(
        smc(torch.full((4000, 1), 2.0)).log_z, (prior.log_prob(states) + log_fits).logsumexp(0)
    )


def test_mismatches_are_named():
    def run(model, proposal):
        torchsmc.SMC(model, proposal=proposal, num_particles=2)(Y[None])

    with pytest.raises(ValueError, match="num_states=2, but the model's prior has 3"):
        run(Hidden(), CategoricalProposal(1, 1, num_states=2))
    with pytest.raises(TypeError, match="gave a Normal"):
        run(Scalar(), CategoricalProposal(1, 1, num_states=2))
    with pytest.raises(TypeError, match="Use CategoricalProposal"):
        run(Hidden(), MixtureProposal(1, 1))
    with pytest.raises(ValueError, match="state_dim=2"):
        run(Scalar(), FullCovarianceProposal(2, 1))


def test_flow_without_zuko_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "zuko", None)
    with pytest.raises(ImportError, match=r"torchsmc\[flows\]"):
        FlowProposal(1, 1)


def test_zuko_loads_late_and_leaves_argument_checks_on():
    script = (
        "import sys, torch, torchsmc.proposals; assert 'zuko' not in sys.modules;"
        "torchsmc.proposals.FlowProposal(1, 1); torch.distributions.Normal(0.0, -1.0)"
    )
    error = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert "ValueError: Expected parameter scale" in error
