import math
import warnings

import pytest
import torch
from torch import nn
from torch.distributions import Normal
from torch.testing import assert_close

import torchsmc
from tests.contract_cases import amortized, hidden, vrnn
from tests.oracles import Scalar, Shifted, Y, repeat
from torchsmc.objectives import VSMC, DensityRatio, InclusiveKL, TwistRecursion
from torchsmc.proposals import TiedProposal
from torchsmc.twists import ExactTwist, NeuralTwist, QuadraticTwist, RecurrentQuadraticTwist

# In `Scalar`, y₂ | x₁ ~ N(0.48 x₁, 0.36 × 0.49 + 0.81).
PRECISION = 1 / 0.9864


class NextStep(torchsmc.Twist):
    """With two steps, it is optimal at the precision of the second observation."""

    def __init__(self):
        super().__init__()
        self.precision = nn.Parameter(torch.tensor(0.2))

    def encode(self, batch):
        return batch.y.roll(-1, 1)

    def forward(self, past, step):
        return -self.precision * (step.context - 0.48 * past) ** 2 / 2


class Feedback(torchsmc.SequenceModel):
    """y₂ | x₁, y₁ ~ N(0.48 (x₁ + y₁), 0.9864), so the memory holds an observation."""

    def initial_memory(self, step):
        return torch.zeros(1, 1)

    def prior(self, memory, step):
        return Normal(0.8 * memory, 0.7)

    def likelihood(self, x, memory, step):
        return Normal(0.6 * x, 0.9)

    def update(self, x, y, memory, step):
        return x + y


def train(objective, smc, y, steps=60, rate=0.15):
    optimizer = torch.optim.Adam(objective.trainable(smc), rate, betas=(0.7, 0.99))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        objective(smc, y).loss.backward()
        optimizer.step()
        schedule.step()


@pytest.mark.parametrize("model", [Scalar, Feedback])
def test_the_density_ratio_finds_the_optimal_twist(model):
    smc = torchsmc.SMC(model(), twist=NextStep(), num_particles=4)
    train(DensityRatio(), smc, torch.zeros(1000, 2))
    assert smc.twist.precision.item() == pytest.approx(PRECISION, abs=0.08)


@pytest.mark.parametrize("threshold", [0, 1])
def test_the_recursion_finds_the_optimal_twist_under_a_poor_proposal(threshold):
    parts = {"proposal": Shifted(), "twist": NextStep()}
    smc = torchsmc.SMC(Scalar(), num_particles=1, ess_threshold=threshold, **parts)
    train(TwistRecursion(num_particles=256), smc, repeat(Y[2:4], 32))
    # Fitting the mean of the log weights instead would give 1 / 0.81 = 1.23.
    assert smc.twist.precision.item() == pytest.approx(PRECISION, abs=0.05)


@pytest.mark.parametrize("proposal", [TiedProposal(), Shifted()])
def test_the_recursion_makes_a_quadratic_twist_exact(proposal):
    smc = torchsmc.SMC(Scalar(), proposal=proposal, twist=QuadraticTwist(3, 1), num_particles=8)
    train(TwistRecursion(), smc, repeat(Y[:3], 16), steps=120)
    assert_close(smc.twist.slope[2, 0], 0.6 * Y[2] / 0.81, rtol=0, atol=0.01)
    smc.proposal, smc.num_particles = TiedProposal(), 1
    assert (smc(repeat(Y[:3], 50)).log_z - Scalar().exact(Y[:3])).abs().max() < 0.02


def gap(smc, y):
    with torch.no_grad():
        return (smc.model.exact_log_z(y) - smc(y).log_z).mean()


def test_the_density_ratio_trains_a_tied_proposal():
    model = torchsmc.models.RunningExample()
    twist = RecurrentQuadraticTwist(1, 1, past_dim=2, width=4, future_size=4)
    smc = torchsmc.SMC(model, proposal=TiedProposal(), twist=twist, num_particles=4)
    _, y = model.simulate(1000, 3)
    before = gap(smc, y)
    train(DensityRatio(), smc, y[:256], rate=0.05)
    assert gap(smc, y) < before / 5


def test_the_bound_trains_a_twist_under_the_score_gradient():
    settings = {"ess_threshold": 1, "gradient": "score", "resampler": "multinomial"}
    smc = torchsmc.SMC(Scalar(), twist=NextStep(), num_particles=4, **settings)
    y = torch.tensor([0.0, 3.0])
    before = smc(repeat(y, 20000)).log_z
    train(VSMC(), smc, repeat(y, 1000), steps=30)
    after = smc(repeat(y, 20000)).log_z
    assert after.mean() - before.mean() > 5 * (after - before).std() / math.sqrt(20000)


def test_the_pathwise_bound_warns_unless_all_of_the_twist_is_in_the_proposal():
    def layer(twist):
        return torchsmc.SMC(Scalar(), proposal=TiedProposal(), twist=twist, num_particles=4)

    for twist in RecurrentQuadraticTwist(1, 1), QuadraticTwist(5, 1, memory_dim=1):
        with pytest.warns(UserWarning, match="only through resampling"):
            VSMC().trainable(layer(twist))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        VSMC().trainable(layer(QuadraticTwist(5, 1)))
        TwistRecursion(VSMC()).trainable(layer(RecurrentQuadraticTwist(1, 1)))


def gradients(objective, smc, y, **data):
    torch.manual_seed(1)
    smc.zero_grad()
    out = objective(smc, y, **data)
    out.loss.backward()
    return {name: p.grad.clone() for name, p in smc.named_parameters() if p.grad is not None}


@pytest.mark.parametrize("fit", [DensityRatio, TwistRecursion])
@pytest.mark.parametrize("other", [VSMC, InclusiveKL])
def test_each_loss_reaches_only_its_own_parts(fit, other):
    smc = torchsmc.SMC(Scalar(), proposal=Shifted(), twist=NextStep(), num_particles=4)
    y, objective = repeat(Y, 3), other(learn_model=True)
    alone = gradients(fit(), smc, y)
    together = gradients(fit(objective), smc, y)
    assert set(alone) == {"twist.precision"}
    assert_close(together.pop("twist.precision"), alone["twist.precision"])

    def second(smc, y):
        fit()(smc, y)  # uses up the same random numbers
        return objective(smc, y)

    expected = gradients(second, smc, y)
    expected.pop("twist.precision", None)
    assert_close(together, expected)
    assert len(fit(objective).trainable(smc)) == 4 and len(fit(other()).trainable(smc)) == 2


LAYERS = {
    "tied": lambda: (
        vrnn(input_dim=1)(),
        TiedProposal(),
        RecurrentQuadraticTwist(2, 3, past_dim=15),
    ),
    "neural": lambda: (
        vrnn(input_dim=1, output="bernoulli")(),
        amortized(2, 3, past_dim=15)(),
        NeuralTwist(5, 3, input_dim=1, memory_key="summary"),
    ),
    "discrete": lambda: (hidden(), None, NeuralTwist(1, 2)),
}


@pytest.mark.parametrize("fit", [DensityRatio, TwistRecursion])
@pytest.mark.parametrize("name", LAYERS)
def test_padding_and_missing_values_have_no_effect(fit, name):
    model, proposal, twist = LAYERS[name]()
    smc = torchsmc.SMC(model, proposal=proposal, twist=twist, num_particles=4)
    inputs = None if name == "discrete" else torch.randn(3, 5, 1)
    _, y = model.simulate(3, 5, inputs=inputs)
    mask = torch.rand(y.shape) > 0.3
    data = {"inputs": inputs, "lengths": torch.tensor([4, 1, 3])}
    objective = fit(InclusiveKL(learn_model=True))
    expected = gradients(objective, smc, y.where(mask, math.nan), **data)
    y[1, 1:] = y[2, 3:] = 1e30
    assert_close(gradients(objective, smc, y.where(mask, 1e30), mask=mask, **data), expected)
    assert any(value.any() for key, value in expected.items() if key.startswith("twist"))


def test_what_cannot_be_trained_is_refused():
    def layer(twist, num_particles=4):
        return torchsmc.SMC(Scalar(), twist=twist, num_particles=num_particles)

    with pytest.raises(ValueError, match="no twist"):
        DensityRatio().trainable(layer(None))
    with pytest.raises(ValueError, match="ExactTwist, with none"):
        TwistRecursion()(layer(ExactTwist()), Y[None])
    with pytest.raises(ValueError, match="cannot read"):
        DensityRatio()(layer(QuadraticTwist(5, 1)), Y[None])
    with pytest.raises(ValueError, match="over 1"):
        TwistRecursion()(layer(NextStep(), 1), Y[None])
    with pytest.raises(TypeError, match="such as VSMC"):
        DensityRatio(VSMC)
