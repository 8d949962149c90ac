import pytest
import torch
from torch.distributions import Independent, MultivariateNormal, Normal
from torch.testing import assert_close

import torchsmc
from tests.contract_cases import HeavyTailed, running
from tests.oracles import Scalar, Y, assert_unbiased, repeat
from torchsmc.blocks.quadratic import Quadratic
from torchsmc.proposals import TiedProposal
from torchsmc.twists import NeuralTwist, QuadraticTwist, RecurrentQuadraticTwist

MEAN = torch.tensor([0.4, -0.7])
PRIORS = [
    Independent(Normal(MEAN, torch.tensor([0.6, 1.1])), 1),
    MultivariateNormal(MEAN, torch.tensor([[0.5, 0.3], [0.3, 0.9]])),
]
PRECISIONS = [torch.tensor([0.7, 0.0]), torch.tensor([[1.3, -0.6], [-0.6, 0.8]])]


def tied(model, twist):
    return torchsmc.SMC(model, proposal=TiedProposal(), twist=twist, num_particles=4)


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("precision", PRECISIONS)
def test_tilting_matches_quadrature(prior, precision):
    centre, slope = torch.tensor([1.0, 0.2]), torch.tensor([-0.5, 0.3])
    function = Quadratic(centre, torch.tensor(0.8), slope, precision)
    axis = torch.linspace(-8, 8, 81)
    x = torch.cartesian_prod(axis, axis)
    matrix = precision if precision.dim() == 2 else precision.diag()
    delta = x - centre
    joint = prior.log_prob(x) + 0.8 + delta @ slope - (delta @ matrix * delta).sum(1) / 2
    log_mean = (joint.exp().sum() * 0.2**2).log()
    assert_close(function.log_mean(prior), log_mean)
    assert_close(function.tilt(prior).log_prob(x), joint - log_mean, rtol=1e-5, atol=1e-4)


@torch.no_grad()
def test_the_first_weight_keeps_its_constant():
    twist = QuadraticTwist(5, 1)
    twist.slope.fill_(0.6)
    for steps in 1, 5:
        log_z = tied(Scalar(), twist)(repeat(Y[:steps], 4000)).log_z
        assert_unbiased(log_z, Scalar().exact(Y[:steps]))


@torch.no_grad()
def test_a_run_continues_with_the_later_coefficients():
    twist = QuadraticTwist(5, 1)
    twist.slope.copy_(0.5 * Y[:, None])
    smc, y = tied(Scalar(), twist), repeat(Y, 4000)
    first = smc(y[:, :2])
    assert_unbiased(first.log_z + smc(y[:, 2:], state=first.state).log_z, Scalar().exact(Y))
    with pytest.raises(ValueError, match=r"of 5 steps.*reach step 7"):
        smc(y, state=first.state)


@pytest.mark.parametrize("diagonal", [True, False])
@torch.no_grad()
def test_a_state_that_is_a_matrix(diagonal):
    class Grid(torchsmc.StateSpaceModel):
        def initial(self):
            return Independent(Normal(torch.zeros(2, 3), 0.3), 2)

        def transition(self, x, step):
            return Independent(Normal(0 * x, 0.3), 2)

        def emission(self, x, step):
            return Normal(x.sum((-2, -1)), 1.0)

    twist = QuadraticTwist(5, 6, diagonal=diagonal)
    for parameter in twist.parameters():
        parameter += 0.2 * torch.randn_like(parameter)
    log_z = tied(Grid(), twist)(repeat(Y[:3], 2000)).log_z
    assert_unbiased(log_z, Normal(0.0, 1.54**0.5).log_prob(Y[:3]).sum())


def test_an_untrained_neural_twist_has_no_effect():
    def log_z(twist):
        torch.manual_seed(1)
        return torchsmc.SMC(Scalar(), twist=twist, num_particles=4)(Y[None]).log_z

    assert_close(log_z(NeuralTwist(1, 1)), log_z(None))


@pytest.mark.parametrize(
    ("model", "twist", "error", "message"),
    [
        (HeavyTailed, QuadraticTwist(5, 2), TypeError, "Gaussian prior.*Laplace"),
        (running, QuadraticTwist(5, 1), ValueError, "for 1 numbers.*holds 2"),
        (running, RecurrentQuadraticTwist(1, 2), ValueError, "state_dim=1.*holds 2"),
        (running, RecurrentQuadraticTwist(2, 2), ValueError, "past_dim=2.*holds 4"),
        (running, RecurrentQuadraticTwist(2, 2, memory_key="h"), ValueError, "no entry 'h'"),
    ],
)
def test_a_twist_that_does_not_fit_its_model_says_so(model, twist, error, message):
    with pytest.raises(error, match=message):
        tied(model(), twist)(model().simulate(1, 3)[1])
