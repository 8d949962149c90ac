import math

import pytest
import torch
from torch.distributions import Independent, Normal, Uniform

import torchsmc
from tests.inference.exact import (
    Echo,
    assert_hidden_posterior,
    assert_posterior,
    posterior_draws,
)
from tests.oracles import Ahead, Hidden, Scalar, Shifted, Y, assert_mean, assert_unbiased, repeat
from torchsmc import SMC
from torchsmc.core.base.noise import fresh_noise
from torchsmc.core.stepping.settings import RESAMPLERS
from torchsmc.inference import conditional_smc, ipmcmc, iterated_csmc, pimh
from torchsmc.inference.distributed.interacting import choose_nodes
from torchsmc.inference.mcmc.conditional_resampling import resample_keeping

CONDITIONAL = ["multinomial", "stratified", "systematic", "residual", "killing"]
GAPPY = torch.tensor([0.9, math.nan, 1.3, math.nan, -0.6])


def guided(**options):
    return SMC(Scalar(), proposal=Shifted(), twist=Ahead(), **{"num_particles": 3, **options})


@pytest.mark.parametrize("name", CONDITIONAL)
@pytest.mark.parametrize("kept", [0, 2])
def test_conditional_resampling_is_the_plain_law_tilted_by_the_kept_offspring(name, kept):
    count, resampler = 40_000, RESAMPLERS[name]()
    log_weights = torch.tensor([0.15, 0.45, 0.4]).log().expand(count, -1)
    noises = [fresh_noise(torch.float32, log_weights.device) for _ in range(2)]
    plain = resampler(log_weights, noises[0])
    given = resample_keeping(resampler, log_weights, torch.full((count, 1), kept), noises[1])

    def outcome(ancestors):
        return torch.nn.functional.one_hot((ancestors * torch.tensor([9, 3, 1])).sum(1), 27)

    tilt = (plain == kept).sum(1, keepdim=True) / (3 * log_weights[0, kept].exp())
    assert_mean(outcome(given) - tilt * outcome(plain), 0.0)


@pytest.mark.parametrize("name", CONDITIONAL)
def test_a_retained_particle_whose_weight_underflows_survives(name):
    log_weights = torch.tensor([[-1e4, 0.0, -1e4]]).expand(2, -1)
    kept, noise = torch.tensor([[0], [2]]), fresh_noise(torch.float32, log_weights.device)
    ancestors = resample_keeping(RESAMPLERS[name](), log_weights, kept, noise)
    assert ((ancestors == kept).sum(1) == 1).all() and ((ancestors == 1).sum(1) == 2).all()


@pytest.mark.parametrize("ancestor_sampling", [False, True])
@pytest.mark.parametrize(
    ("resampler", "threshold"),
    [*((name, 1) for name in [*CONDITIONAL, "ssp"]), ("systematic", 0.7), ("systematic", 0)],
)
def test_a_sweep_keeps_the_posterior_and_inverts_z(resampler, threshold, ancestor_sampling):
    smc, count = guided(resampler=resampler, ess_threshold=threshold), 20_000
    reference = posterior_draws(smc.model, Y, count)
    out = conditional_smc(smc, repeat(Y, count), reference, ancestor_sampling=ancestor_sampling)
    assert_posterior(out.trajectory[:, None], smc.model, Y)
    assert_unbiased(-out.log_z, -smc.model.exact(Y))
    assert (out.trajectory != reference).float().mean() > 0.2


def test_the_retained_particle_gets_the_steps_weight():
    x = torch.tensor([[0.4, -1.0, 0.7, 2.0, 0.1]])
    out = conditional_smc(SMC(Scalar(), num_particles=1), Y[None], x)
    torch.testing.assert_close(out.trajectory, x)
    torch.testing.assert_close(out.log_z, Normal(0.6 * x, 0.9).log_prob(Y).sum(1))


@pytest.mark.parametrize("stride", [1, 2])
def test_ancestor_sampling_is_exact_without_the_markov_property(stride):
    smc = SMC(Echo(), num_particles=3, ess_threshold=0.8)
    reference = posterior_draws(smc.model, Y, 20_000)
    out = conditional_smc(smc, repeat(Y, 20_000), reference, ancestor_stride=stride)
    assert_posterior(out.trajectory[:, None], smc.model, Y)


@pytest.mark.parametrize("model", [Scalar(), Echo()])
def test_ancestor_sampling_moves_the_first_state(model):
    smc = SMC(model, num_particles=4)
    x, y = Scalar().simulate(200, 24)
    moved = [
        (conditional_smc(smc, y, x, ancestor_sampling=on).trajectory != x)[:, 0].float().mean()
        for on in (False, True)
    ]
    assert moved[1] > moved[0] + 0.15


@pytest.mark.parametrize("smc", [guided(), SMC(Echo(), num_particles=3, ess_threshold=0.8)])
def test_chains_are_exact_on_ragged_data_with_gaps(smc):
    y = torch.stack([GAPPY, torch.tensor([-1.0, 0.5, 1.4, 1e30, math.nan])]).repeat(1500, 1)
    lengths = torch.tensor([5, 3]).repeat(1500)
    samples = iterated_csmc(smc, y, lengths=lengths, num_samples=15, num_warmup=5).samples
    assert samples.shape == (3000, 15, 5) and not samples[1::2, :, 3:].any()
    assert_posterior(samples[::2], smc.model, GAPPY)
    assert_posterior(samples[1::2, :, :3], smc.model, y[1, :3])


def test_a_chain_forgets_a_bad_start():
    start = torch.full((1000, 5), 6.0)
    chains = iterated_csmc(guided(), repeat(Y, 1000), num_samples=5, initial=start)
    assert_posterior(chains.samples, Scalar(), Y)


def test_discrete_states():
    chains = iterated_csmc(SMC(Hidden(), num_particles=3), repeat(Y, 500), num_samples=30)
    assert chains.samples.dtype == torch.long
    assert_hidden_posterior(chains.samples, Y)


@pytest.mark.parametrize("num_steps", [1, 3])
def test_matrix_states_inputs_and_double_precision(num_steps):
    class Grid(torchsmc.StateSpaceModel):
        def initial(self):
            return Independent(Normal(torch.zeros(2, 3), 0.01), 2)

        def transition(self, x, step):
            return Independent(Normal(x + step.inputs[..., None, None], 0.01), 2)

        def emission(self, x, step):
            return Normal(x.mean((2, 3)), 1.0)

    y, inputs = torch.zeros(2, num_steps, dtype=torch.float64), torch.ones(2, num_steps)
    smc = SMC(Grid(), num_particles=2)
    samples = iterated_csmc(smc, y, inputs=inputs, num_samples=2, num_warmup=2).samples
    assert samples.shape == (2, 2, num_steps, 2, 3) and samples.dtype == torch.float64
    assert (samples[:, :, -1] - (num_steps - 1)).abs().max() < 0.1


def test_pimh_is_exact_with_few_particles():
    chains = pimh(guided(), repeat(Y, 1000), num_samples=20)
    assert_posterior(chains.samples, Scalar(), Y)
    assert 0.2 < chains.accepted.float().mean() < 0.9


def test_ipmcmc_is_exact():
    chains = ipmcmc(guided(), Y, num_nodes=24, num_samples=400)
    assert chains.samples.shape == (12, 400, 5)
    # Chains trade nodes, so the replicates are stretches of time.
    assert_posterior(chains.samples.transpose(0, 1).reshape(20, -1, 5), Scalar(), Y)


def test_a_chain_chooses_among_all_nodes_that_no_other_holds():
    log_z, nodes = torch.tensor([1.0, 100.0, 2.0, 5.0]).log(), torch.tensor([0, 1])
    uniforms = (torch.arange(8.0) + 0.5)[:, None].expand(-1, 2) / 8
    first = [int(choose_nodes(log_z, nodes, uniform)[0]) for uniform in uniforms]
    assert first == [0, 2, 2, 3, 3, 3, 3, 3]


def test_faults_are_named():
    class Narrow(Scalar):
        def emission(self, x, step):
            return Uniform(x - 1, x + 1)

    smc, y = SMC(Narrow(), num_particles=4), Y[None]
    with pytest.raises(ValueError, match="reference has zero density in sequence 0"):
        conditional_smc(smc, y, y + 5)
    with pytest.raises(ValueError, match=r"states of shape \(1,\)"):
        conditional_smc(smc, y, y[..., None])
    with pytest.raises(ValueError, match="No path to start from"):
        iterated_csmc(smc, y + 100, num_samples=1)
    with pytest.raises(ValueError, match="remembers draws of the missing"):
        conditional_smc(SMC(Echo(), num_particles=4), GAPPY[None], y)
    with pytest.raises(TypeError, match="Expected a layer"):
        iterated_csmc(Scalar(), y, num_samples=1)
    with pytest.warns(UserWarning, match="never moves"):
        iterated_csmc(SMC(Scalar(), num_particles=1), y, num_samples=1, num_warmup=0)
