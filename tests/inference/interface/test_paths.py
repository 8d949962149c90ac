"""Smoothers and chains on paths, for models with named parts, point masses and the rest."""

import warnings
from pathlib import Path

import pytest
import torch
from torch.distributions import Independent, Normal, Uniform

import torchsmc
from tests.inference.interface.cases import (
    ONE,
    Guide,
    Joining,
    Rolling,
    SecondOrder,
    assert_consistent,
    assert_posterior,
    exact_halves,
    ragged,
)
from tests.oracles import Scalar, Y, assert_mean, assert_unbiased, repeat
from torchsmc import SMC, inference
from torchsmc.core.base.tree import tree_map
from torchsmc.inference.common.paths import PathDensity

FIXTURE = Path(__file__).parents[1] / "fixtures" / "chains_v2.pt"
PRIOR = Uniform(torch.zeros(1), 2.5)
either = pytest.mark.parametrize("noise", [0.0, 0.4], ids=["point mass", "Markov"])


def simulated(model, count):
    """Paths `[B, T]` for `ragged(count)` that are possible."""
    out = SMC(model, num_particles=1)(**ragged(count), history=True)
    return tree_map(lambda leaf: leaf[:, 0], out.trajectories())


@either
@pytest.mark.parametrize("candidates", [None, 4])
def test_backward_sampling(noise, candidates):
    smc = SMC(Rolling(noise=noise), proposal=Guide(), num_particles=400)
    paths = inference.backward_sample(smc, **ragged(160), num_samples=24, num_candidates=candidates)
    assert_posterior(paths, smc.model)


@either
@pytest.mark.parametrize("options", [{}, {"ancestor_stride": 2}, {"ancestor_sampling": False}])
def test_conditional_sweeps(noise, options):
    smc = SMC(Rolling(noise=noise), proposal=Guide(), num_particles=3, ess_threshold=1)
    chains = inference.iterated_csmc(smc, **ragged(600), num_samples=8, num_warmup=8, **options)
    assert_posterior(chains.samples, smc.model)
    assert chains.r_hat()["speed"].shape == chains.effective_sample_size()["position"].shape == (4,)


def test_pimh_and_interacting_nodes():
    smc = SMC(Rolling(), num_particles=16)
    chains = inference.pimh(smc, **ragged(600), num_samples=5, num_warmup=15)
    assert_posterior(chains.samples, smc.model)
    sizes = {"num_nodes": 200, "num_samples": 8, "num_warmup": 2}
    paths = inference.ipmcmc(smc, **ONE, **sizes, ancestor_sampling=True).samples
    assert_mean(paths["speed"].mean(1), smc.model.exact()[1][4:])
    assert_consistent(paths["position"], paths["speed"], 0.8)


def test_a_copied_lag():
    model, y = SecondOrder(), torch.tensor([0.9, -0.4, torch.nan, 1.9, 0.2])
    smc, few = SMC(model, num_particles=500), SMC(model, num_particles=3)
    for paths in (
        inference.backward_sample(smc, repeat(y, 48), num_samples=50, num_candidates=4),
        inference.iterated_csmc(few, repeat(y, 800), num_samples=5, num_warmup=10).samples,
    ):
        assert_mean(paths["now"].mean(1), model.exact(y)[1], precision=0.025)
        assert torch.equal(paths["lag"][..., 1:], paths["now"][..., :-1])


def test_paths_change_their_past_across_point_masses():
    smc = SMC(SecondOrder(), num_particles=30, ess_threshold=1)
    paths = inference.backward_sample(smc, torch.zeros(1, 40), num_samples=60, num_candidates=8)
    assert len(paths["now"][0, :, 0].unique()) > 8  # The genealogy has one or two.


def test_a_known_start_is_markov_and_rightly_stands_still(monkeypatch):
    class Known(Scalar):
        def initial(self):
            return 0.35

    monkeypatch.delattr(PathDensity, "log_future")
    smc, y = SMC(Known(), num_particles=16), Y[None, :2]
    assert (inference.backward_sample(smc, y, num_samples=4)[..., 0] == 0.35).all()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        inference.iterated_csmc(smc, y, num_samples=100, num_warmup=0)


def test_a_simulators_tensors_are_retained_as_draws():
    class Drawn(Scalar):
        def transition(self, x, step):
            return self.a * x + 0.7 * torch.randn_like(x)

    smc, y = SMC(Drawn(), num_particles=3), repeat(Y[:3], 2000)
    chains = inference.iterated_csmc(smc, y, num_samples=1, num_warmup=20, ancestor_sampling=False)
    assert_mean(chains.samples[:, 0], smc.model.posterior(Y[:3])[0])
    with pytest.raises(ValueError, match=r"Drawn\.transition draws"):
        inference.backward_sample(smc, y, num_samples=1)


def test_a_potential_stays_out_of_gaps_that_a_memory_fills():
    class Echo(torchsmc.SequenceModel):
        def initial_memory(self, step):
            return torch.zeros(1, 1)

        def prior(self, memory, step):
            return Normal(memory, 1.0)

        def likelihood(self, x, memory, step):
            return Normal(x, 1.0)

        def log_potential(self, x, step):
            return -4 * (step.y - 3) ** 2 + 0 * x

        def update(self, x, y, memory, step):
            return y

    y = repeat(torch.tensor([0.0, torch.nan, 0.0]), 96)
    paths = inference.backward_sample(SMC(Echo(), num_particles=200), y, num_samples=50)
    assert_mean(paths.mean(1), 0.0, precision=0.03)  # By symmetry.


def test_paris_and_fixed_lag():
    smc = SMC(Rolling(noise=0.4), proposal=Guide(), num_particles=600)
    sums = inference.paris(smc, **ragged(32), term=lambda _, x, step: x["speed"] + step.context)
    marginals = inference.fixed_lag(smc(**ragged(32), history=True), lag=3)
    for half, (_, mean, covariance) in enumerate(exact_halves(smc.model)):
        rows, steps = slice(32 * half, 32 * half + 32), len(mean) // 2
        pushes = 2 * ONE["inputs"]["push"][:steps].sum()
        assert_mean(sums[rows, steps - 1], mean[steps:].sum() + pushes)
        assert_mean(marginals.mean()["speed"][rows, :steps], mean[steps:])
        assert_mean(marginals.variance()["speed"][rows, :steps], covariance.diagonal()[steps:])
    assert marginals.quantiles([0.5])["position"].shape == (1, 64, 4)
    with pytest.raises(ValueError, match=r"Rolling\.transition returns a point mass.* paris"):
        inference.paris(
            SMC(Rolling(), num_particles=4), **ragged(1), term=lambda _, x, s: x["speed"]
        )


@pytest.mark.parametrize("step", [0, 2])
def test_a_reference_must_agree_with_the_point_masses(step):
    smc, path = SMC(Rolling(), num_particles=4), simulated(Rolling(), 1)
    path["position"][1, 3] = 99  # in padding
    drawn = inference.conditional_smc(smc, **ragged(1), reference=path).trajectory
    assert_consistent(drawn["position"][0], drawn["speed"][0], 0.8)
    path["position"][1, step] += 0.01
    with pytest.raises(
        ValueError, match=rf"\['position'\] has a point mass.* {step} of sequence 1"
    ):
        inference.conditional_smc(smc, **ragged(1), reference=path)
    with pytest.raises(ValueError, match="states of shape"):
        inference.conditional_smc(smc, **ragged(1), reference=path["speed"])


def test_an_entry_with_a_scale_of_zero_is_refused_by_name():
    class Flat(torchsmc.StateSpaceModel):
        def initial(self):
            return Independent(Normal(torch.zeros(2), 1.0), 1)

        def transition(self, x, step):
            return Independent(Normal(x.flip(-1), torch.tensor([0.0, 1.0])), 1)

        def emission(self, x, step):
            return Normal(x.sum(-1), 1.0)

    for method in inference.backward_sample, inference.iterated_csmc:
        with pytest.raises(ValueError, match=r"Flat\.transition.* scale of zero"):
            method(SMC(Flat(), num_particles=4), Y[None], num_samples=2)


def singular(covariance):
    return torchsmc.models.LinearGaussian(
        transition_matrix=[[0.9, 0.5], [-0.2, 0.7]],
        emission_matrix=[[1.0, 0.3]],
        initial_covariance=covariance,
        transition_covariance=covariance,
    )


@pytest.mark.parametrize("covariance", [[0.0, 0.5], [[1.0, 0.5], [0.5, 0.25]]])
def test_a_singular_covariance_is_right_or_refused_by_name(covariance):
    smc, y = SMC(singular(covariance), num_particles=4), repeat(Y[:3, None], 3000)
    x = smc.model.simulate(1, 3)[0]
    for call in (
        lambda: inference.backward_sample(smc, y[:1], num_samples=2),
        lambda: inference.iterated_csmc(smc, y[:1], num_samples=2),
        lambda: inference.paris(smc, y[:1], lambda _, x, step: x),
        lambda: inference.smc_log_density(smc, x, y[:1]),
    ):
        with pytest.raises(ValueError, match=r"LinearGaussian\..* scale of zero"):
            call()
    chains = inference.iterated_csmc(smc, y, num_samples=2, num_warmup=15, ancestor_sampling=False)
    assert_mean(chains.samples.mean(1), smc.model.kalman_smoother(y[:1]).mean[0], precision=0.02)
    assert_unbiased(
        inference.nested_smc(smc, y, num_inner_particles=3).log_z, smc.model.exact_log_z(y[:1])
    )
    assert inference.bread(smc, *smc.model.simulate(500, 3)).gap.value > 0
    with pytest.raises(ValueError, match=r"LinearGaussian\.initial .* away"):
        inference.conditional_smc(smc, y[:1], x + 1, ancestor_sampling=False)


def test_a_proposal_that_joins_parts_retains_a_path():
    smc = SMC(Rolling(noise=0.4), proposal=Joining(), num_particles=3)
    chains = inference.iterated_csmc(smc, **ragged(600), num_samples=8, num_warmup=8)
    assert_posterior(chains.samples, smc.model)


def test_the_density_of_a_path_is_that_of_its_random_parts():
    model, data = Rolling(), ragged(1)
    path = simulated(model, 1)
    found = inference.smc_log_density(SMC(model, num_particles=1), path, **data, num_runs=1)
    speed, drift = path["speed"][0], 2 * ONE["inputs"]["push"][1:] + 0.15
    later = Normal(0.7 * speed[:-1] + drift, 0.5).log_prob(speed[1:]).sum()
    torch.testing.assert_close(found.value[0], Normal(0.2, 0.6).log_prob(speed[0]) + later)


def test_bread_and_aide():
    model = SecondOrder()
    x, y = model.simulate(400, 4)
    bounds = inference.bread(SMC(model, num_particles=4), x, y)
    assert bounds.lower.value < torch.stack([model.exact(s)[0] for s in y]).mean()
    assert bounds.gap.value > 5 * bounds.gap.standard_error
    rough, gold = (SMC(Rolling(), num_particles=n) for n in (2, 64))
    gap = inference.aide(rough, gold, **ONE)
    assert gap.value > 5 * gap.standard_error
    with pytest.raises(ValueError, match="has a point mass"):
        inference.aide(rough, SMC(Rolling(gap=0.5), num_particles=2), **ONE)


def grid_posterior():
    """E[θ], E[θ²] and the mean of the last position, where θ is the gap."""
    grid = (torch.arange(100) + 0.5) * 0.025
    answers = [Rolling(float(gap)).exact() for gap in grid]
    values = torch.stack([grid, grid**2, torch.stack([mean[3] for _, mean, _ in answers])])
    return values @ torch.stack([log_z for log_z, _, _ in answers]).softmax(0)


@pytest.mark.parametrize("method", ["pmmh", "particle_gibbs"])
def test_a_parameter_of_the_point_masses_moves_and_is_right(method):
    options = {"trajectories": True, "correlation": 0.5} if method == "pmmh" else {}
    sizes = {"num_particles": 8, "num_chains": 800, "num_warmup": 30, "num_samples": 12}
    chains = getattr(inference, method)(Rolling, PRIOR, **ONE, **sizes, **options)
    gap, paths = chains.samples, chains.trajectories
    draws = torch.cat([gap, gap**2, paths["position"][..., 3:]], 2)
    assert_mean(draws.mean(1), grid_posterior(), precision=0.04)
    assert_consistent(paths["position"], paths["speed"], gap)
    torch.testing.assert_close(paths["position"][..., :1], 1.5 + 0.3 * gap)
    assert chains.accepted.float().mean() > 0.15


class ScaleOfZero(Rolling):
    def transition(self, x, step):
        law = super().transition(x, step)
        return law | {"position": Normal(law["position"], 0.0)}


@pytest.mark.parametrize("model", [Rolling, ScaleOfZero])
def test_point_masses_follow_a_users_update(model):
    def update(theta, paths):
        assert_consistent(paths["position"], paths["speed"], theta)
        return PRIOR.sample((len(theta),))

    sizes = {"num_particles": 3, "num_chains": 2, "num_warmup": 0, "num_samples": 3}
    out = inference.particle_gibbs(
        model, PRIOR, **ONE, **sizes, update=update, ancestor_sampling=False
    )
    assert_consistent(out.trajectories["position"], out.trajectories["speed"], out.samples)


def gibbs(count, **changes):
    torch.manual_seed(0)
    sizes = {"num_particles": 3, "num_chains": 2, "num_warmup": 2, "num_samples": count}
    return inference.particle_gibbs(Rolling, PRIOR, **(ONE | sizes | changes))


def paths_alone(count, **changes):
    torch.manual_seed(0)
    smc = SMC(Rolling(), num_particles=3)
    return inference.iterated_csmc(smc, **(ragged(1) | changes), num_samples=count, num_warmup=1)


@pytest.mark.parametrize("run", [gibbs, paths_alone])
def test_checkpoints_hold_named_parts_and_know_static(run, tmp_path):
    file, data = tmp_path / "chains.pt", ONE if run is gibbs else ragged(1)
    run(2, checkpoint=file)
    resumed = run(4, checkpoint=file, y=dict(reversed(data["y"].items())))
    for chains in resumed, inference.Chains.load(file):
        for name in "samples", "trajectories":
            torch.testing.assert_close(getattr(chains, name), getattr(run(4), name))
    with pytest.raises(ValueError, match="static ="):
        run(4, checkpoint=file, static={"start": data["static"]["start"] + 1})
    with pytest.raises(ValueError, match="data ="):
        run(4, checkpoint=file, y=dict(zip(["wheel", "gps"], data["y"].values(), strict=True)))


def test_a_file_of_version_2_resumes(tmp_path):
    file = tmp_path / "chains.pt"
    file.write_bytes(FIXTURE.read_bytes())
    assert torch.load(file)["version"] == 2
    earlier, later = inference.Chains.load(file), gibbs(4, checkpoint=file)
    assert torch.equal(earlier.trajectories["speed"], later.trajectories["speed"][:, :2])


def test_arviz_gets_each_part():
    pytest.importorskip("arviz")
    assert {"speed", "position"} == set(paths_alone(4).to_arviz().posterior)
    assert "trajectories.speed" in gibbs(4).to_arviz().posterior


def test_compiled_paths_are_the_eager_ones():
    data, runs = tree_map(lambda x: x.double() if x.is_floating_point() else x, ragged(1)), []
    for compiled in False, True:
        smc = SMC(Rolling(), num_particles=4)
        if compiled:
            smc.compile()
        torch.manual_seed(0)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            for ancestor_sampling in False, True:
                options = {"num_warmup": 0, "ancestor_sampling": ancestor_sampling}
                runs.append(inference.iterated_csmc(smc, **data, num_samples=3, **options).samples)
    torch.testing.assert_close(runs[:2], runs[2:])
