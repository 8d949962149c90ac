import itertools
import math

import pytest
import torch
from torch import nn
from torch.distributions import Bernoulli, Normal

import torchsmc
from tests.oracles import Hidden, Scalar, Y, assert_mean, repeat
from torchsmc.core.base.noise import fresh_noise
from torchsmc.core.stepping.settings import RESAMPLERS

pytestmark = pytest.mark.filterwarnings("ignore:gradient=.score. is unbiased but")

WITH_LOG_PROB = ["multinomial", "stratified", "systematic", "killing"]
DATA = torch.tensor([0.9, -0.4, 1.3], dtype=torch.float64)
PAIRS = list(itertools.product(range(2), repeat=2))


class Switch(torchsmc.StateSpaceModel):
    """Two states. Each sequence has its own copy of (stickiness, mean, the proposal's pull)."""

    def __init__(self, theta):
        super().__init__()
        self.theta = theta

    def initial(self):
        return Bernoulli(0.4)

    def transition(self, x, step):
        return Bernoulli(logits=self.theta[:, :1] * (2 * x - 1))

    def emission(self, x, step):
        return Normal(self.theta[:, 1:2] * x, 0.8)


class Pull(torchsmc.Proposal):
    def forward(self, prior, past, step):
        return Bernoulli(logits=prior.logits + step.model.theta[:, 2:] * step.y)


def ancestor_chances(resampler, w):
    """P(ancestors) for two particles, worked by hand, in the order of PAIRS."""
    if resampler == "multinomial":
        first = second = w[0]
    elif resampler == "killing":
        stays = w / w.max()
        first, second = stays[0] + (1 - stays[0]) * w[0], (1 - stays[1]) * w[0]
    else:  # With two particles, stratified and systematic resampling are the same.
        first, second = (2 * w[0]).clamp(max=1), (2 * w[0] - 1).clamp(min=0)
    return [(1 - first if a else first) * (1 - second if b else second) for a, b in PAIRS]


def expected_log_z(theta, resampler, threshold, t=0, past=None, w=0.5):
    """E[log Ẑ] of two particles from step t on, by summing over every outcome."""
    logits = math.log(0.4 / 0.6) if past is None else theta[0] * (2 * past - 1)
    prior, proposal = Bernoulli(logits=logits), Bernoulli(logits=logits + theta[2] * DATA[t])
    total = 0
    for x in torch.tensor(PAIRS, dtype=torch.float64):
        log_fit = Normal(theta[1] * x, 0.8).log_prob(DATA[t])
        weights = w * (prior.log_prob(x) + log_fit - proposal.log_prob(x)).exp()
        value, shares = weights.sum().log(), weights / weights.sum()
        if t + 1 < len(DATA) and threshold < 1 and 1 / shares.square().sum() >= 2 * threshold:
            value = value + expected_log_z(theta, resampler, threshold, t + 1, x, shares)
        elif t + 1 < len(DATA):
            for pair, chance in zip(PAIRS, ancestor_chances(resampler, shares), strict=True):
                if chance > 0:
                    later = expected_log_z(theta, resampler, threshold, t + 1, x[list(pair)])
                    value = value + chance * later
        total = total + proposal.log_prob(x).sum().exp() * value
    return total


@pytest.mark.parametrize(
    ("resampler", "threshold"), [(name, 1) for name in WITH_LOG_PROB] + [("systematic", 0.9)]
)
def test_gradient_is_that_of_the_enumerated_bound(resampler, threshold):
    theta = torch.tensor([1.4, 1.9, -0.3], dtype=torch.float64, requires_grad=True)
    (exact,) = torch.autograd.grad(expected_log_z(theta, resampler, threshold), theta)
    copies = theta.detach().repeat(100_000, 1).requires_grad_()
    smc = torchsmc.SMC(
        Switch(copies),
        proposal=Pull(),
        num_particles=2,
        resampler=resampler,
        ess_threshold=threshold,
        gradient="score",
    )
    smc(repeat(DATA, len(copies))).log_z.sum().backward()
    assert (copies.grad.std(0) / math.sqrt(len(copies)) < 0.02).all()
    assert_mean(copies.grad, exact)


@pytest.mark.parametrize("name", WITH_LOG_PROB)
def test_log_prob_gives_the_frequencies_of_ancestors(name):
    resampler, log_weights = RESAMPLERS[name](), torch.tensor([0.15, 0.55, 0.3]).log()
    drawn = resampler(repeat(log_weights, 20_000), fresh_noise(torch.float32, log_weights.device))
    outcomes = torch.tensor(list(itertools.product(range(3), repeat=3)))
    chances = resampler.log_prob(repeat(log_weights, len(outcomes)), outcomes).exp()
    assert chances.sum().item() == pytest.approx(1, abs=1e-6)
    assert_mean((drawn[:, None] == outcomes).all(-1), chances)


def test_baseline_cancels_a_constant_in_the_increments():
    class Offset(torchsmc.FeynmanKac):
        def __init__(self, constant):
            super().__init__()
            self.logit, self.constant = nn.Parameter(torch.tensor(0.3)), constant

        def start(self, step):
            x = step.sample(Bernoulli(logits=self.logit))
            return x, x + self.constant

    gradients = []
    for targets in Offset(0.0), Offset(50.0):
        torch.manual_seed(0)
        out = torchsmc.sweep(targets, num_steps=1, num_particles=3, batch_size=9, gradient="score")
        gradients += torch.autograd.grad(out.log_z.sum(), targets.logit)
    assert gradients[0] != 0
    torch.testing.assert_close(*gradients, atol=1e-3, rtol=0)


def test_values_are_those_of_the_pathwise_rule():
    values = []
    for gradient in "pathwise", "score":
        torch.manual_seed(0)
        values.append(torchsmc.SMC(Hidden(), num_particles=4, gradient=gradient)(repeat(Y, 8)))
    assert torch.equal(values[0].log_z_steps, values[1].log_z_steps)


@pytest.mark.parametrize("name", ["residual", "ssp"])
def test_resamplers_without_a_probability_are_refused(name):
    options = {"num_particles": 4, "resampler": name, "gradient": "score"}
    with pytest.raises(ValueError, match="probability of the ancestors"):
        torchsmc.SMC(Scalar(), **options)
    assert torchsmc.SMC(Scalar(), ess_threshold=0, **options)(Y[None]).log_z.isfinite()


def test_noisy_resamplers_get_a_warning():
    with pytest.warns(UserWarning, match="Prefer resampler='multinomial'"):
        torchsmc.SMC(Scalar(), num_particles=4, gradient="score")


def test_an_imputed_observation_has_its_score():
    class Echo(torchsmc.SequenceModel):
        def initial_memory(self, step):
            return torch.zeros(1, 1)

        def prior(self, memory, step):
            return Normal(0.0, 1.0)

        def likelihood(self, x, memory, step):
            return Bernoulli(logits=copies + 2 * memory)

        def update(self, x, y, memory, step):
            return y

    logit = torch.tensor(-0.4, requires_grad=True)
    bound = (
        logit.sigmoid() * (logit + 2).sigmoid().log() + (-logit).sigmoid() * logit.sigmoid().log()
    )
    copies = logit.detach().repeat(20_000, 1).requires_grad_()
    smc = torchsmc.SMC(Echo(), num_particles=1, ess_threshold=0, gradient="score")
    smc(repeat(torch.tensor([math.nan, 1.0]), len(copies))).log_z.sum().backward()
    assert_mean(copies.grad, torch.autograd.grad(bound, logit)[0])
