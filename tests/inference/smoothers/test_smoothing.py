import math

import pytest
import torch
from torch.distributions import Normal, Uniform

from tests.inference.exact import Echo, assert_hidden_posterior, assert_posterior
from tests.oracles import Ahead, Hidden, Scalar, Shifted, Y, assert_mean, repeat
from torchsmc import SMC, NumericalError
from torchsmc.inference import backward_sample, fixed_lag, paris

# Smoothers have a bias of order 1 / N, which these sizes keep under a standard error.
RUNS, N = 100, 500
GAPPY = torch.tensor([0.9, math.nan, 1.3, 1.9, -0.6])
RAGGED = torch.stack([GAPPY, torch.tensor([-1.0, 0.5, 1.4, 1e30, math.nan])]).repeat(RUNS, 1)
LENGTHS = torch.tensor([5, 3]).repeat(RUNS)


def guided():
    return SMC(Scalar(), proposal=Shifted(), twist=Ahead(), num_particles=N)


@pytest.mark.parametrize("num_candidates", [None, 4])
@pytest.mark.parametrize("smc", [guided(), SMC(Echo(), num_particles=N)])
def test_backward_sampling_matches_the_exact_smoother(smc, num_candidates):
    count = 32 if num_candidates is None else 64
    paths = backward_sample(
        smc, RAGGED, lengths=LENGTHS, num_samples=count, num_candidates=num_candidates
    )
    assert paths.shape == (2 * RUNS, count, 5) and not paths[1::2, :, 3:].any()
    assert_posterior(paths[::2], smc.model, GAPPY)
    assert_posterior(paths[1::2, :, :3], smc.model, RAGGED[1, :3])


@pytest.mark.parametrize("num_candidates", [None, 4])
def test_backward_sampling_of_discrete_states(num_candidates):
    smc = SMC(Hidden(), num_particles=N)
    # Enough paths that the counts of the rarest pairs are near normal.
    paths = backward_sample(smc, repeat(Y, RUNS), num_samples=128, num_candidates=num_candidates)
    assert_hidden_posterior(paths, Y)


@pytest.mark.parametrize("num_candidates", [None, 8])
def test_backward_sampling_keeps_early_states_diverse(num_candidates):
    smc = SMC(Scalar(), num_particles=64, resampler="multinomial", ess_threshold=1)
    y = smc.model.simulate(1, 150)[1]
    paths = backward_sample(smc, y, num_samples=64, num_candidates=num_candidates)
    traced = smc(y, history=True).trajectories()
    assert len(paths[0, :, 0].unique()) > 15 > 4 * len(traced[0, :, 0].unique())


def test_ctrl_c_completes_the_paths_along_the_genealogy():
    class Impatient(Scalar):
        latest = 0

        def transition(self, x, step):
            before, self.latest = self.latest, int(step.t)
            if (before, self.latest) == (3, 2):  # Only the backward pass counts down.
                raise KeyboardInterrupt
            return super().transition(x, step)

    with pytest.warns(UserWarning, match="step 2, before which the paths follow the genealogy"):
        paths = backward_sample(SMC(Impatient(), num_particles=N), repeat(Y, RUNS), num_samples=64)
    assert_posterior(paths, Scalar(), Y)


class Pushed(Scalar):
    """The mean of each step moves with its input and with the time."""

    def transition(self, x, step):
        return Normal(self.a * x + step.inputs + 0.5 * step.t, 0.7)


def test_smoothers_give_a_transition_its_own_steps_time_and_inputs():
    inputs = torch.tensor([0.0, 1.5, -2.5, 0.3, -3.0])
    prior_mean = Scalar().joint(5, inputs + 0.5 * torch.arange(5))[0] - Scalar().joint(5)[0]
    shift = prior_mean.detach().float()
    smc, y = SMC(Pushed(), num_particles=N), repeat(Y + 0.6 * shift, RUNS)
    paths = backward_sample(smc, y, inputs=repeat(inputs, RUNS), num_samples=32)
    assert_posterior(paths - shift, Scalar(), Y)
    sums = paris(smc, y, lambda _, x, step: x - shift[step.t], inputs=repeat(inputs, RUNS))
    assert_mean(sums[:, -1], Scalar().posterior(Y)[0].sum())


@pytest.mark.parametrize("lag", [0, 2, 9])
@pytest.mark.parametrize("smc", [guided(), SMC(Echo(), num_particles=N)])
def test_fixed_lag_conditions_on_just_so_many_more_steps(smc, lag):
    with torch.no_grad():
        marginals = fixed_lag(smc(RAGGED, lengths=LENGTHS, history=True), lag=lag)
    for first, length in enumerate([5, 3]):
        for t in range(length):
            mean, covariance = smc.model.posterior(RAGGED[first, : min(t + lag + 1, length)])
            assert_mean(marginals.mean()[first::2, t], mean[t], precision=0.02)
            assert_mean(marginals.variance()[first::2, t], covariance[t, t])
    assert_mean(marginals.quantiles([0.5])[0, 1::2, 2], mean[2], precision=0.02)


def test_paris_matches_the_exact_sums_at_every_step():
    def term(previous, x, step):
        return torch.stack([x, 0 * x if previous is None else previous * x**2], -1)

    sums = paris(guided(), RAGGED, term, lengths=LENGTHS, num_candidates=3)
    assert not sums[1::2, 3:].any()
    for t in range(5):
        m, c = Scalar().posterior(GAPPY[: t + 1])
        third = m[:-1] * (m[1:] ** 2 + c.diagonal()[1:]) + 2 * m[1:] * c.diagonal(1)
        assert_mean(sums[::2, t], torch.stack([m.sum(), third.sum()]))


def test_paris_varies_less_than_the_genealogy():
    smc = SMC(Scalar(), num_particles=32, ess_threshold=1, resampler="multinomial")
    y = repeat(smc.model.simulate(1, 120)[1][0], 100)
    with torch.no_grad():
        out = smc(y, history=True)
    traced = (out.trajectories().sum(2) * out.log_weights.exp()).sum(1)
    assert paris(smc, y, lambda _, x, step: x)[:, -1].var() < traced.var() / 2


def test_faults_are_named():
    class Frozen(Scalar):
        def transition(self, x, step):
            return Normal(x, 0.0)

    class Narrow(Scalar):
        def emission(self, x, step):
            return Uniform(x - 1, x + 1)

    frozen, y = SMC(Frozen(), num_particles=4), Y[None]
    with pytest.raises(NumericalError, match=r"Frozen\.transition gave NaN.*no noise"):
        backward_sample(frozen, y, num_samples=2)
    with pytest.raises(NumericalError, match=r"Frozen\.transition gave NaN at step 1"):
        paris(frozen, y, lambda _, x, step: x)
    with pytest.raises(ValueError, match="sequence 0 lost its weight at step 0"):
        backward_sample(SMC(Narrow(), num_particles=4), y + 100, num_samples=2)
    with pytest.raises(ValueError, match="needs a StateSpaceModel"):
        paris(SMC(Echo(), num_particles=4), y, lambda _, x, step: x)
    with pytest.raises(ValueError, match="term must return a tensor that begins with"):
        paris(guided(), y, lambda _, x, step: x.sum())
    with pytest.raises(ValueError, match="history=True"):
        fixed_lag(frozen(y), lag=2)
