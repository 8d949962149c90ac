import pytest
import torch

import torchsmc
from tests.inference.exact import Echo
from tests.oracles import Ahead, Hidden, Scalar, Shifted, Y, assert_mean, assert_unbiased, repeat
from torchsmc import SMC
from torchsmc.inference import one_run_variance, sqmc
from torchsmc.inference.common.sorting import hilbert_index


@pytest.mark.filterwarnings("ignore:All particles of sequence")
@pytest.mark.parametrize("threshold", [0, 0.8, 1])
def test_the_variance_estimate_is_unbiased(threshold):
    parts = {"proposal": Shifted(), "twist": Ahead()}
    smc = SMC(Scalar(), **parts, num_particles=8, ess_threshold=threshold)
    out = one_run_variance(smc, repeat(Y, 40_000))
    squared = (2 * (out.log_z - smc.model.exact(Y).detach())).exp()
    assert squared.mean() > 1.1
    assert_mean(squared * (1 - out.relative_variance), 1.0)


def test_one_run_gives_the_spread_of_many():
    out = one_run_variance(SMC(Scalar(), num_particles=500), repeat(Y, 2000))
    assert out.relative_variance.median() / out.log_z.var() == pytest.approx(1, abs=0.2)


def test_a_collapsed_genealogy_is_reported():
    with pytest.warns(UserWarning, match="share one ancestor"):
        out = one_run_variance(SMC(Scalar(), num_particles=2, ess_threshold=1), torch.ones(1, 60))
    assert out.num_roots == 1


@pytest.mark.parametrize(
    "smc",
    [
        SMC(Scalar(), proposal=Shifted(), twist=Ahead(), num_particles=4),
        SMC(Scalar(), num_particles=3),
        SMC(Scalar(), num_particles=1),
        SMC(Hidden(), num_particles=5),
    ],
)
def test_sqmc_is_unbiased_on_ragged_data(smc):
    log_z = sqmc(smc, repeat(Y, 20_000), lengths=torch.tensor([5, 2]).repeat(10_000)).log_z
    assert_unbiased(log_z[::2], smc.model.exact(Y))
    assert_unbiased(log_z[1::2], smc.model.exact(Y[:2]))


@pytest.mark.parametrize(
    ("model", "gain"), [(Scalar(), 15), (Echo(), 4), (torchsmc.models.LinearGaussian(2), 3)]
)
def test_sqmc_varies_less_than_smc(model, gain):
    smc, y = SMC(model, num_particles=256), repeat(model.simulate(1, 8)[1][0], 500)
    with torch.no_grad():
        plain, quasi = smc(y).log_z, sqmc(smc, y).log_z
    assert quasi.var() * gain < plain.var()
    assert_mean((plain - quasi.mean()).exp() - (quasi - quasi.mean()).exp(), 0.0)


@pytest.mark.parametrize(("dim", "bits"), [(2, 1), (2, 4), (3, 3), (4, 2)])
def test_the_hilbert_curve_visits_every_cell_by_unit_steps(dim, bits):
    cells = torch.cartesian_prod(*[torch.arange(2**bits)] * dim)
    places, order = hilbert_index(cells, bits).sort()
    assert places.tolist() == list(range(len(cells)))
    assert (cells[order].diff(dim=0).abs().sum(1) == 1).all()
