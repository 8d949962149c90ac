import pytest
import torch
from torch.distributions import Normal, Uniform
from torch.testing import assert_close

import torchsmc
from tests.oracles import Hidden, Scalar, Y, assert_unbiased, repeat
from torchsmc.proposals import LaplaceProposal, LocallyOptimalProposal, NestedProposal
from torchsmc.twists import AuxiliaryTwist, FullyAdaptedTwist

INPUTS = torch.tensor([9.0, 0.5, -0.3, 0.8, -1.0])


def fully_adapted(num_particles, ess_threshold=1):
    model = Scalar()
    model.emission_matrix = 0.6
    parts = {"proposal": LocallyOptimalProposal(), "twist": FullyAdaptedTwist()}
    return torchsmc.SMC(model, num_particles=num_particles, ess_threshold=ess_threshold, **parts)


def twist_values(smc, **data):
    out = smc(Y[None], history=True, **data)
    return out.history.particles[0, :-1], out.records["log_twist"][0, :-1], out


def test_fully_adapted_weights_are_the_next_predictive_density():
    x, log_twist, out = twist_values(fully_adapted(4), inputs=INPUTS[None])
    predictive = Normal(0.6 * (0.8 * x + INPUTS[1:, None]), (0.36 * 0.49 + 0.81) ** 0.5)
    assert_close(log_twist, predictive.log_prob(Y[1:, None]))
    assert_close(out.filtering_log_weights().exp(), torch.full((1, 5, 4), 0.25))


def test_the_first_weight_keeps_its_constant():
    assert_close(fully_adapted(1)(Y[None, :1]).log_z[0].double(), Scalar().exact(Y[:1]))


@pytest.mark.parametrize("threshold", [0, 0.5, 0.9, 1])
@torch.no_grad()
def test_the_old_weight_counts_once(threshold):
    auxiliary = torchsmc.SMC(
        Scalar(), twist=AuxiliaryTwist(), num_particles=4, ess_threshold=threshold
    )
    for smc in fully_adapted(4, threshold), auxiliary:
        assert_unbiased(smc(repeat(Y, 6000)).log_z, Scalar().exact(Y))


def test_the_guess_uses_the_next_inputs_and_the_power():
    smc = torchsmc.SMC(Scalar(), twist=AuxiliaryTwist(power=0.5), num_particles=3)
    x, log_twist, _ = twist_values(smc, inputs=INPUTS[None])
    guess = Normal(0.6 * (0.8 * x + INPUTS[1:, None]), 0.9).log_prob(Y[1:, None])
    assert_close(log_twist, guess / 2)


def test_a_laplace_guess_is_exact_for_a_gaussian_model():
    smc = torchsmc.SMC(Scalar(), twist=AuxiliaryTwist(LaplaceProposal()), num_particles=3)
    x, log_twist, _ = twist_values(smc)
    assert_close(log_twist, Normal(0.48 * x, (0.36 * 0.49 + 0.81) ** 0.5).log_prob(Y[1:, None]))


def test_discrete_states_are_summed_over():
    model = Hidden()
    x, log_twist, _ = twist_values(torchsmc.SMC(model, twist=AuxiliaryTwist(), num_particles=6))
    fits = Normal(model.means, 0.8).log_prob(Y[1:, None, None]).exp()
    assert_close(log_twist, (model.logits.softmax(-1)[x] * fits).sum(-1).log())


def test_a_guess_of_zero_kills_no_particle():
    class Window(torchsmc.StateSpaceModel):
        def initial(self):
            return Normal(0.0, 1.0)

        def transition(self, x, step):
            return Normal(0 * x, 1.0)

        def emission(self, x, step):
            return Uniform(x - 1, x + 1)

    y, standard = torch.tensor([0.2, 1.3]), Normal(0.0, 1.0)
    exact = ((standard.cdf(y + 1) - standard.cdf(y - 1)) / 2).log().sum()
    smc = torchsmc.SMC(Window(), twist=AuxiliaryTwist(), num_particles=4)
    assert_unbiased(smc(repeat(y, 4000)).log_z, exact)


def test_bad_arguments():
    with pytest.raises(ValueError, match="power"):
        AuxiliaryTwist(power=0)
    with pytest.raises(TypeError, match="with a density"):
        AuxiliaryTwist(NestedProposal())
