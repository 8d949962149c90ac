import math

import pytest
import torch
from torch.distributions import Normal

import torchsmc
from tests.oracles import Ahead, Scalar, Shifted, Y, assert_mean, assert_unbiased, repeat

RESAMPLERS = ["multinomial", "stratified", "systematic", "residual"]


class Table(torchsmc.FeynmanKac):
    """Particle i starts as the number i, and its weight at step t is `table[t][i]`."""

    def __init__(self, table):
        super().__init__()
        self.table = torch.tensor(table).log()

    def start(self, step):
        return self.extend(torch.arange(step.shape[1]).expand(step.shape), step)

    def extend(self, x, step):
        return x, self.table[step.t][x]


class Fixed(torchsmc.Resampler):
    def __call__(self, log_weights, noise):
        return torch.tensor([[2, 0, 2]])


def test_sequential_importance_sampling_by_hand():
    targets = Table([[1.0, 2.0, 3.0], [4.0, 1.0, 2.0]])
    out = torchsmc.sweep(targets, num_steps=2, num_particles=3, ess_threshold=0)
    torch.testing.assert_close(out.log_z_steps.exp(), torch.tensor([[2.0, 2.0]]))
    torch.testing.assert_close(out.log_weights.exp(), torch.tensor([[4.0, 2.0, 6.0]]) / 12)
    torch.testing.assert_close(out.ess, torch.tensor([[36 / 14, 144 / 56]]))
    assert not out.resampled.any()


def test_resampling_by_hand():
    targets = Table([[1.0, 2.0, 3.0], [4.0, 1.0, 2.0], [1.0, 1.0, 7.0]])
    out = torchsmc.sweep(
        targets, num_steps=3, num_particles=3, ess_threshold=1, resampler=Fixed(), history=True
    )
    torch.testing.assert_close(out.log_z_steps.exp(), torch.tensor([[2.0, 8 / 3, 7.0]]))
    assert out.history.particles.tolist() == [[[0, 1, 2], [2, 0, 2], [2, 2, 2]]]
    assert out.history.ancestors.tolist() == [[[0, 1, 2], [2, 0, 2], [2, 0, 2]]]
    assert out.lineages().tolist() == [[[2, 2, 0], [2, 0, 1], [2, 2, 2]]]
    assert (out.trajectories() == 2).all()
    assert out.resampled.tolist() == [[False, True, True]]


@pytest.mark.parametrize(("threshold", "resamples"), [(0.85, False), (0.86, True)])
def test_resamples_under_the_threshold(threshold, resamples):
    targets = Table([[1.0, 2.0, 3.0], [1.0, 1.0, 1.0]])  # ESS / N = 6/7
    out = torchsmc.sweep(targets, num_steps=2, num_particles=3, ess_threshold=threshold)
    assert out.resampled[0, 1] == resamples


def test_a_threshold_of_one_resamples_equal_weights_too():
    out = torchsmc.sweep(Table([[1.0] * 4] * 2), num_steps=2, num_particles=4, ess_threshold=1)
    assert out.resampled[0, 1]


def test_each_sequence_decides_by_its_own_ess():
    out = torchsmc.SMC(Scalar(), num_particles=8)(repeat(Y, 200), history=True)
    assert torch.equal(out.resampled[:, 1:], out.ess[:, :-1] < 4)
    assert 0 < out.resampled[:, 3].sum() < 200
    assert (out.history.ancestors[~out.resampled] == torch.arange(8)).all()


def test_random_weights_keep_the_estimate_unbiased():
    class Noisy(torchsmc.FeynmanKac):
        def start(self, step):
            return self.extend(torch.zeros(step.shape), step)

        def extend(self, x, step):
            x = step.sample(Normal(x, 1.0))
            return x, (2 * step.noise.uniform(step.shape) * (x > 0)).log()

    out = torchsmc.sweep(Noisy(), num_steps=3, num_particles=4, batch_size=20_000)
    assert_unbiased(out.log_z, math.log(5 / 16))


@pytest.mark.parametrize("threshold", [0, 0.5, 1])
@pytest.mark.parametrize("resampler", RESAMPLERS)
@pytest.mark.parametrize("guided", [False, True])
def test_unbiased_with_four_particles(guided, resampler, threshold):
    model = Scalar()
    parts = {"proposal": Shifted(), "twist": Ahead()} if guided else {}
    smc = torchsmc.SMC(
        model, num_particles=4, resampler=resampler, ess_threshold=threshold, **parts
    )
    with torch.no_grad():
        assert_unbiased(smc(repeat(Y, 20_000)).log_z, model.exact(Y))


def test_a_twist_cancels_exactly_without_resampling():
    y, lengths = repeat(Y, 3), torch.tensor([5, 1, 3])
    runs = []
    for twist in (None, Ahead()):
        torch.manual_seed(1)
        smc = torchsmc.SMC(Scalar(), twist=twist, num_particles=6, ess_threshold=0)
        runs.append(smc(y, lengths=lengths, history=True))
    plain, twisted = runs
    assert not torch.allclose(plain.ess, twisted.ess)
    torch.testing.assert_close(twisted.log_z, plain.log_z)
    torch.testing.assert_close(twisted.log_weights, plain.log_weights)
    torch.testing.assert_close(twisted.filtering_mean(), plain.filtering_mean())


def test_a_twist_is_not_asked_about_the_final_step():
    class Peeks(torchsmc.Twist):
        def forward(self, past, step):
            return -((past - Y[step.t + 1]) ** 2) / 9

    model = Scalar()
    out = torchsmc.SMC(model, twist=Peeks(), num_particles=4)(repeat(Y, 20_000))
    assert_unbiased(out.log_z, model.exact(Y))


def test_summaries_match_the_exact_filter_and_smoother():
    model = Scalar()
    smc = torchsmc.SMC(model, proposal=Shifted(), twist=Ahead(), num_particles=3000)
    with torch.no_grad():
        out = smc(repeat(Y, 40), history=True)
    filtered = [model.posterior(Y[: t + 1]) for t in range(5)]
    means = torch.stack([mean[-1] for mean, _ in filtered])
    variances = torch.stack([covariance[-1, -1] for _, covariance in filtered])
    assert_mean(out.filtering_mean(), means)
    assert_mean(out.filtering_variance(), variances)
    assert_mean(out.filtering_quantiles([0.5, 0.8413447])[1], means + variances.sqrt())
    smoothed = (out.log_weights.exp()[..., None] * out.trajectories()).sum(1)
    assert_mean(smoothed, model.posterior(Y)[0])


def test_a_seed_repeats_a_run_and_rows_differ():
    smc = torchsmc.SMC(Scalar(), num_particles=4)
    torch.manual_seed(5)
    first, second = smc(repeat(Y, 2)).log_z, smc(repeat(Y, 2)).log_z
    torch.manual_seed(5)
    assert torch.equal(smc(repeat(Y, 2)).log_z, first)
    assert len({*first.tolist(), *second.tolist()}) == 4


def test_noise_is_fresh_at_every_step_and_request():
    class Records(torchsmc.FeynmanKac):
        def start(self, step):
            return self.extend(torch.zeros(step.shape), step)

        def extend(self, x, step):
            draws = [step.noise.normal((1, 2**16))[:, :8] for _ in range(2)]
            step.record("draws", torch.cat(draws, 1))
            return x, x

    draws = torchsmc.sweep(Records(), num_steps=11, num_particles=2).records["draws"]
    assert draws.unique().numel() == 11 * 16


def test_an_absurd_request_is_refused_with_its_size():
    smc = torchsmc.SMC(Scalar(), num_particles=10**6)
    with pytest.raises(MemoryError, match=r"100 × 1,000,000 × 10,000 needs at least 16,000.0 GB"):
        smc(torch.zeros(100, 10_000), history=True)
