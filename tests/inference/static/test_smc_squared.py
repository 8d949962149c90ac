import pytest
import torch
from torch.distributions import Uniform

from tests.inference.static.problems import assert_evidence
from tests.oracles import Ahead, Scalar, Shifted, assert_mean
from torchsmc import NumericalError
from torchsmc.inference import smc_squared

PRIOR = Uniform(torch.tensor([0.2]), torch.tensor([2.5]))
Y = torch.tensor([2.9, -0.4, torch.nan, 3.3, 1.9, 4.2])
RUNS = 32
GRID = 0.2 + 2.3 * (torch.arange(60) + 0.5) / 60


def make_model(theta):
    assert ((theta > 0.2) & (theta < 2.5)).all()
    model = Scalar()
    model.c = torch.nn.Parameter(theta)
    return model


def log_joint(y):
    """log p(y, c in each cell of the grid)."""
    return (
        torch.stack([Scalar(c=c).exact(y).detach() for c in GRID.tolist()]) - torch.tensor(60).log()
    )


@pytest.mark.parametrize(
    ("options", "grows"),
    [
        ({"num_inner_particles": 8, "max_inner_particles": 8}, False),
        ({"num_inner_particles": 1}, True),
        ({"num_inner_particles": 1, "proposal": Shifted(), "twist": Ahead()}, True),
    ],
    ids=["fixed", "growing", "twisted"],
)
def test_evidence_and_posterior_match_quadrature(options, grows):
    out = smc_squared(make_model, PRIOR, Y, num_particles=200, num_runs=RUNS, **options)
    assert (out.states.shape[1] > options["num_inner_particles"]) == grows
    joint = log_joint(Y)
    assert_evidence(out, joint.logsumexp(0), 0.2)
    assert out.log_evidences.shape == Y.shape
    if "twist" not in options:
        for count in 1, 4:
            assert abs(out.log_evidences[count - 1] - log_joint(Y[:count]).logsumexp(0)) < 0.2
    posterior = joint.softmax(0)
    assert_mean(out.particles.reshape(RUNS, -1).mean(1), posterior @ GRID.double())
    last = torch.stack([Scalar(c=c).posterior(Y)[0][-1] for c in GRID.tolist()])
    means = (out.state_log_weights.exp() * out.states).sum(1)
    assert_mean(means.reshape(RUNS, -1).mean(1), posterior @ last)


def test_one_observation():
    out = smc_squared(make_model, PRIOR, Y[:1], num_particles=100, num_runs=RUNS)
    assert_evidence(out, log_joint(Y[:1]).logsumexp(0), 0.1)


def test_a_model_that_fails_all_over_the_prior_names_the_parameter():
    def broken(theta):
        model = Scalar()
        model.a = torch.nn.Parameter((-theta).log())
        return model

    with pytest.raises(NumericalError, match=r"observation 1 is nan at θ = \["):
        smc_squared(broken, PRIOR, Y, num_particles=50)
