import math

import pytest
import torch
from torch.distributions import Beta, Independent, Normal, Uniform

import torchsmc
from tests.inference.exact import Batched, ByHand, posterior_of_a
from tests.oracles import Ahead, Scalar, Shifted, assert_mean, repeat
from torchsmc import SMC
from torchsmc.inference import choose_num_particles, particle_gibbs, pmmh

Y = torch.tensor([1.4, math.nan, 2.3, 1.9])
FLAT = Independent(Uniform(-torch.ones(1), 1.0), 1)
BRIEF = {"num_particles": 3, "num_samples": 2, "num_chains": 4, "num_warmup": 2}


def assert_exact(chains):
    mean, square, path = posterior_of_a(Y, FLAT)
    assert_mean(chains.samples.mean(1), mean)
    assert_mean(chains.samples.square().mean(1), square)
    if chains.trajectories is not None:
        assert_mean(chains.trajectories.mean(1), path)


@pytest.mark.parametrize(
    "options",
    [
        {"trajectories": True},
        {"trajectories": True, "correlation": 0.7, "proposal": Shifted(), "twist": Ahead()},
    ],
)
def test_pmmh_is_exact_with_few_particles(options):
    sizes = {"num_particles": 6, "num_samples": 60, "num_chains": 400, "num_warmup": 100}
    chains = pmmh(Batched, FLAT, Y, **sizes, **options)
    assert chains.samples.shape == (400, 60, 1) and chains.trajectories.shape == (400, 60, 4)
    assert_exact(chains)
    # A rejection keeps the old estimate: it is never made again.
    kept = ~chains.accepted[:, 1:]
    assert kept.any() and (chains.log_z.diff()[kept] == 0).all()
    assert (chains.trajectories.diff(dim=1)[kept] == 0).all()


def test_particle_gibbs_is_exact():
    sizes = {"num_particles": 4, "num_samples": 30, "num_chains": 400, "num_warmup": 25}
    assert_exact(particle_gibbs(Batched, FLAT, Y, **sizes, num_moves=2, twist=Ahead()))


def test_particle_gibbs_with_a_conjugate_update():
    def update(theta, x):
        precision = x[:, :-1].square().sum(1) / 0.49
        given_path = Normal((x[:, :-1] * x[:, 1:]).sum(1) / 0.49 / precision, precision.rsqrt())
        proposed = given_path.sample()[:, None]
        return proposed.where(proposed.abs() < 1, theta)

    sizes = {"num_particles": 4, "num_samples": 30, "num_chains": 400, "num_warmup": 40}
    assert_exact(particle_gibbs(Batched, FLAT, Y, **sizes, update=update))
    with pytest.raises(ValueError, match="prior gives no mass"):
        particle_gibbs(Batched, FLAT, Y, **BRIEF, update=lambda theta, x: theta + 5)


def test_correlation_mixes_where_plain_pmmh_sticks():
    y = torch.tensor([2.6, -2.0] * 3)  # far from the model: log Ẑ has a standard deviation of 5
    sizes = {"num_particles": 3, "num_samples": 250, "num_chains": 32, "num_warmup": 100}
    with pytest.warns(UserWarning, match="have not mixed"):
        plain = pmmh(Batched, FLAT, y, **sizes)
    correlated = pmmh(Batched, FLAT, y, **sizes, correlation=0.9)
    assert correlated.effective_sample_size() > 3 * plain.effective_sample_size()
    assert correlated.r_hat() < 1.05
    assert_mean(correlated.samples.mean(1), posterior_of_a(y, FLAT)[0])


@pytest.mark.parametrize("method", [pmmh, particle_gibbs])
def test_a_theta_outside_the_support_never_reaches_the_model(method):
    seen = []

    def make_model(theta):
        seen.append(theta)
        return Batched(theta[:, 1:])

    # Chains move in the real plane under this prior, so some are outside while others are in.
    method(make_model, ByHand(), Y[:2], **BRIEF | {"num_warmup": 15, "num_samples": 15})
    seen = torch.stack(seen)
    assert seen.shape[1:] == (4, 2) and (seen > 0).all() and (seen[..., 1] < 1).all()
    assert (seen[:, 0] == seen[:, 1]).all(1).any()


def test_overflow_is_rejected_and_reported():
    class Fragile(Batched):
        def emission(self, x, step):
            return Normal(x, (0.5 - self.a).sqrt())

    with pytest.warns(UserWarning, match=r"last was θ = \[0\..*Fragile\.emission gave NaN"):
        pmmh(Fragile, FLAT, Y, **BRIEF | {"num_samples": 99, "num_warmup": 20})
    vague, sizes = Normal(torch.zeros(1), 300.0), BRIEF | {"num_warmup": 100, "num_particles": 16}

    def make_model(theta):
        return torchsmc.models.LinearGaussian(emission_covariance=theta[:, None].exp(), learn=False)

    y = torch.tensor([[30.0], [-20.0], [25.0], [-35.0]])
    assert (pmmh(make_model, vague, y, **sizes).samples - 7).abs().max() < 4


@pytest.mark.parametrize("method", [pmmh, particle_gibbs])
def test_a_parameter_without_its_particle_axis_is_refused_even_if_it_fits(method):
    class Flat(Batched):
        def transition(self, x, step):
            return Normal(self.a[:, 0] * x, 0.7)

    with pytest.raises(RuntimeError, match="size"):
        method(Flat, FLAT, Y, **BRIEF | {"num_particles": 4})


def test_a_seed_repeats_the_chains_and_they_differ_from_each_other():
    runs = []
    for seed in 1, 1, 2:
        torch.manual_seed(seed)
        runs.append(pmmh(Batched, FLAT, Y.double(), **BRIEF).samples)
    assert runs[0].dtype == torch.float64 and len(runs[0][:, -1].unique()) == 4
    assert torch.equal(runs[0], runs[1]) and not torch.equal(runs[0], runs[2])


@pytest.mark.filterwarnings("error")
def test_compiled_chains_give_the_eager_draws():
    runs = []
    for compiled in False, True:
        torch.manual_seed(1)
        runs.append(pmmh(Batched, FLAT, Y.double(), **BRIEF, correlation=0.9, compiled=compiled))
    torch.testing.assert_close(runs[0].samples, runs[1].samples)
    torch.testing.assert_close(runs[0].log_z, runs[1].log_z)


def test_counts_with_a_mask_and_inputs():
    class Counts(Batched):
        def emission(self, x, step):
            return torch.distributions.Poisson(step.inputs * self.a + 0 * x)

    data = {"mask": torch.tensor([True, False, True]), "inputs": torch.tensor([8.0, 1.0, 12.0])}
    sizes = {"num_particles": 1, "num_samples": 40, "num_chains": 100, "num_warmup": 40}
    chains = pmmh(Counts, Beta(torch.ones(1), 1.0), torch.tensor([1, 99, 2]), **data, **sizes)
    assert_mean(chains.samples.mean(1), 4 / 20)  # Gamma(4, 20), with next to no mass over 1


def test_the_chosen_number_of_particles_gives_the_wanted_spread():
    smc = SMC(Scalar(), num_particles=2)
    y = smc.model.simulate(1, 30)[1][0]
    smc.num_particles = choose_num_particles(smc, y, target_sd=0.5, num_runs=1024)
    assert smc(repeat(y, 2000)).log_z.std().item() == pytest.approx(0.5, abs=0.1)
    with pytest.raises(ValueError, match="With 8 particles log Ẑ still"):
        choose_num_particles(smc, y, target_sd=0.01, max_particles=8)


def test_faults_are_named():
    with pytest.raises(TypeError, match="make_model must be a function"):
        pmmh(Scalar(), FLAT, Y, **BRIEF)
    with pytest.raises(TypeError, match="make_model must return a StateSpaceModel"):
        pmmh(lambda theta: None, FLAT, Y, **BRIEF)
    with pytest.raises(TypeError, match="y must be a tensor"):
        pmmh(Batched, FLAT, Y.tolist(), **BRIEF)
    with pytest.raises(ValueError, match="correlation must be"):
        pmmh(Batched, FLAT, Y, **BRIEF, correlation=1)
