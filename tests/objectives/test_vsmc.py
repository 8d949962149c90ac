import math

import pytest
import torch
from torch.testing import assert_close

import torchsmc
from tests.oracles import Ahead, Scalar, Shifted, Y, assert_mean, repeat
from torchsmc.objectives import VSMC, AmortizedInference, InclusiveKL


def layer(**settings):
    return torchsmc.SMC(Scalar(), **{"proposal": Shifted(), "num_particles": 4, **settings})


def test_the_elbo_and_its_gradient_have_their_closed_form():
    smc, objective = layer(proposal=None), VSMC(bound="elbo", learn_model=True)
    mean, covariance = smc.model.joint(5)
    c = smc.model.c
    misfit = (Y - c * mean) ** 2 + c**2 * covariance.diag()
    exact = (misfit / (2 * 0.81) + math.log(0.9 * math.sqrt(2 * math.pi))).mean()

    def with_gradient(loss):
        return torch.stack([loss.float(), *torch.autograd.grad(loss, objective.trainable(smc))])

    runs = [with_gradient(objective(smc, repeat(Y, 300)).loss) for _ in range(20)]
    assert_mean(torch.stack(runs), with_gradient(exact).detach())


@torch.no_grad()
def test_the_bounds_are_settings_of_the_sweep_and_leave_the_layer_alone():
    smc, y = layer(ess_threshold=1.0), repeat(Y, 3000)
    out = {bound: VSMC(bound=bound)(smc, y) for bound in ("elbo", "iwae", "vsmc")}
    assert out["vsmc"].result.resampled[:, 1:].all()
    assert not out["iwae"].result.resampled.any()
    assert out["elbo"].loss > out["iwae"].loss > -smc.model.exact(Y) / 5
    assert (smc.ess_threshold, smc.num_particles) == (1.0, 4)


def test_the_loss_is_per_observed_step():
    y = torch.tensor([[0.3, math.nan, 0.5], [1.0, 1e30, 1e30]])
    out = VSMC()(layer(), y, lengths=torch.tensor([3, 1]))
    assert_close(out.loss, -out.result.log_z.sum() / 3)


@pytest.mark.parametrize(
    "objective",
    [VSMC(bound="elbo", learn_twist=False), InclusiveKL(learn_model=True), AmortizedInference()],
    ids=["elbo", "inclusive", "amortized"],
)
def test_padding_and_missing_values_have_no_effect(objective):
    smc = layer(twist=Ahead())
    mask = torch.tensor([[True, False, True], [True, True, True]])

    def loss_and_gradients(filling):
        torch.manual_seed(0)
        y = torch.tensor([[0.3, filling, 0.5], [1.0, filling, filling]])
        inputs = torch.tensor([[0.1, 0.2, 0.3], [0.4, filling, filling]])
        loss = objective(smc, y, lengths=torch.tensor([3, 1]), inputs=inputs, mask=mask).loss
        return loss, torch.autograd.grad(loss, objective.trainable(smc), materialize_grads=True)

    assert_close(loss_and_gradients(math.nan), loss_and_gradients(0.0))
    assert_close(loss_and_gradients(1e30), loss_and_gradients(0.0))


@pytest.mark.parametrize(
    ("objective", "parts"),
    [
        (VSMC(), {"proposal", "twist"}),
        (VSMC(learn_model=True, learn_twist=False), {"proposal", "model"}),
        (InclusiveKL(), {"proposal"}),
        (InclusiveKL(learn_model=True), {"proposal", "model"}),
        (AmortizedInference(), {"proposal"}),
    ],
)
def test_trainable_parts(objective, parts):
    smc = layer(twist=Ahead(), gradient="score", resampler="multinomial")
    smc.proposal.held = smc.model
    expected = [id(p) for name, p in smc.named_parameters() if name.split(".")[0] in parts]
    assert sorted(map(id, objective.trainable(smc))) == sorted(expected)


def test_a_twist_that_the_bound_cannot_teach_gets_a_warning():
    with pytest.warns(UserWarning, match="Ahead acts only through resampling"):
        VSMC().trainable(layer(twist=Ahead()))


def test_unsound_settings_are_refused():
    with pytest.raises(ValueError, match="Unknown bound"):
        VSMC(bound="tight")
    with pytest.raises(ValueError, match="no gradient of the ELBO"):
        VSMC(bound="elbo")(layer(gradient="stop_gradient"), Y[None])
