import math

import pytest
import torch
from torch.distributions import Categorical, Normal

import torchsmc
from tests.oracles import Hidden, Scalar, Shifted, Y, assert_mean, repeat
from torchsmc.core.filtering.parts import WeightedProposal
from torchsmc.objectives import InclusiveKL


def gradients(objective, smc, y, runs=20):
    """`[runs, parameters]`: gradients of the total loss of one sequence."""
    observed = (~y.isnan()).sum()
    found = []
    for _ in range(runs):
        loss = objective(smc, repeat(y, 8)).loss * observed
        found.append(flat(torch.autograd.grad(loss, objective.trainable(smc))))
    return torch.stack(found)


def flat(tensors):
    return torch.cat([tensor.flatten() for tensor in tensors])


class Constant(torchsmc.Proposal):
    """N(mean, 1.5²) at every step, so the gradient is linear in the states' expectations."""

    def __init__(self):
        super().__init__()
        self.mean = torch.nn.Parameter(torch.tensor(0.2))

    def forward(self, prior, past, step):
        return Normal(self.mean, 1.5)


class ExactOverTwoSteps(torchsmc.Twist):
    def encode(self, batch):
        return batch.y.roll(-1, 1)

    def forward(self, past, step):
        model = step.model
        return Normal(model.c * model.a * past, math.hypot(0.6 * 0.7, 0.9)).log_prob(step.context)


@pytest.mark.parametrize(
    ("weights", "twist", "smooths"),
    [
        ("auto", None, True),
        ("step", None, False),
        ("auto", ExactOverTwoSteps(), True),
        ("final", ExactOverTwoSteps(), True),
    ],
)
def test_the_gradient_raises_log_q_under_the_right_posterior(weights, twist, smooths):
    y, model = torch.tensor([-0.5, 2.0]), Scalar()
    means, _ = model.posterior(y)
    if not smooths:
        means[0] = model.posterior(y[:1])[0]
    smc = torchsmc.SMC(model, proposal=Constant(), twist=twist, num_particles=1000)
    found = gradients(InclusiveKL(weights=weights), smc, y)
    assert found.std() < 0.03
    assert_mean(found, -(means - 0.2).sum() / 1.5**2)


@pytest.mark.parametrize(
    ("model", "proposal", "twist", "y"),
    [
        (Scalar, Shifted(), None, torch.tensor([0.9, math.nan, 1.3, 1.9])),
        (Scalar, Shifted(), ExactOverTwoSteps(), torch.tensor([-0.5, 2.0])),
        (Hidden, None, None, Y[:3]),
    ],
)
def test_the_models_gradient_is_the_exact_score(model, proposal, twist, y):
    smc = torchsmc.SMC(model(), proposal=proposal, twist=twist, num_particles=1000)
    score = flat(torch.autograd.grad(smc.model.exact(y), list(smc.model.parameters())))
    found = gradients(InclusiveKL(learn_model=True), smc, y)[:, -len(score) :]
    assert found.std(0).max() < 0.1
    assert_mean(found, -score)


class Chain(torchsmc.SequenceModel):
    """Two coin flips, the second of which depends on the first."""

    def __init__(self):
        super().__init__()
        self.logit = torch.nn.Parameter(torch.tensor(0.4))

    def initial_memory(self, step):
        return torch.zeros(1, 1)

    def prior(self, memory, step):
        return Normal(0.0, 1.0)

    def likelihood(self, x, memory, step):
        return torch.distributions.Bernoulli(logits=self.logit - 3 * memory)

    def update(self, x, y, memory, step):
        return y


def test_the_score_counts_observations_drawn_in_place_of_missing_ones():
    model = Chain()
    first = model.logit.sigmoid()
    exact = (first * (model.logit - 3).sigmoid() + (1 - first) * first).log()
    smc = torchsmc.SMC(model, num_particles=1000)
    found = gradients(InclusiveKL(learn_model=True), smc, torch.tensor([math.nan, 1.0]), 40)
    assert_mean(found, -torch.autograd.grad(exact, model.logit)[0])


def test_a_discrete_proposal_learns_the_posterior():
    class Table(torchsmc.Proposal):
        def __init__(self):
            super().__init__()
            self.logits = torch.nn.Parameter(torch.zeros(3))

        def forward(self, prior, past, step):
            return Categorical(logits=self.logits)

    smc = torchsmc.SMC(Hidden(), proposal=Table(), num_particles=1000)
    posterior = (smc.model.initial().logits + Normal(smc.model.means, 0.8).log_prob(Y[0])).softmax(
        0
    )
    assert_mean(gradients(InclusiveKL(), smc, Y[:1]), 1 / 3 - posterior.detach())


def test_the_proposals_loss_does_not_reach_the_model():
    smc = torchsmc.SMC(Scalar(), proposal=Shifted(), num_particles=8)
    InclusiveKL()(smc, Y[None]).loss.backward()
    assert smc.model.a.grad is None
    assert smc.proposal.pull.grad != 0


def test_unsound_settings_are_refused():
    smc = torchsmc.SMC(Scalar(), num_particles=4)
    with pytest.raises(ValueError, match="wrong values"):
        InclusiveKL(weights="step", learn_model=True)(smc, Y[None])
    smc.proposal = WeightedProposal()
    with pytest.raises(ValueError, match="needs the proposal's density"):
        InclusiveKL().trainable(smc)
