import pytest
import torch
from torch.testing import assert_close

import torchsmc
from tests.contract_cases import hidden, volatility
from torchsmc.models import LinearGaussian
from torchsmc.proposals import LocallyOptimalProposal, PerStepProposal


@pytest.mark.parametrize("noise", [[0.5, 1.3], [[0.5, 0.4], [0.4, 1.3]]])
def test_set_to_the_likelihood_it_is_locally_optimal(noise):
    variances = torch.tensor([0.6, 1.7])
    model = LinearGaussian(transition_covariance=noise, emission_covariance=variances)
    _, y = model.simulate(1, 4)
    proposal = PerStepProposal(4, 2)
    proposal.mean.data, proposal.log_scale.data = y[0], variances.log().expand(4, 2) / 2

    def steps(proposal):
        torch.manual_seed(0)
        smc = torchsmc.SMC(model, proposal=proposal, num_particles=3)
        first = smc(y[:, :2])
        return first.log_z_steps, smc(y[:, 2:], state=first.state).log_z_steps

    assert_close(steps(proposal), steps(LocallyOptimalProposal()))


def test_steps_past_its_length_are_refused_but_padding_is_not():
    smc = torchsmc.SMC(volatility(), proposal=PerStepProposal(3, 2), num_particles=2)
    y = torch.ones(1, 4, 2)
    out = smc(y, lengths=torch.tensor([3]))
    with pytest.raises(ValueError, match="3 steps, but the data reach step 4"):
        smc(y)
    with pytest.raises(ValueError, match="3 steps, but the data reach step 4"):
        smc(y[:, :1], state=out.state)


def test_a_model_that_does_not_fit_is_refused():
    y = torch.ones(1, 3, 2)
    with pytest.raises(ValueError, match="state_dim=1, but a state holds 2"):
        torchsmc.SMC(volatility(), proposal=PerStepProposal(3, 1), num_particles=2)(y)
    with pytest.raises(TypeError, match="Gaussian prior"):
        torchsmc.SMC(hidden(), proposal=PerStepProposal(3, 1), num_particles=2)(y)
