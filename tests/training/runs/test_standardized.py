import pytest
import torch
from torch import distributions as td

import torchsmc
from tests.oracles import Ahead
from tests.training.parts import Level, Pull
from torchsmc.core.distributions.densities import log_density
from torchsmc.data import Standardizer
from torchsmc.training.runs.standardized import in_data_units, rescale

LOC, SCALE = torch.tensor([0.3, -1.0]), torch.tensor([0.5, 1.7])
MEAN, STD = torch.tensor([40.0, -3.0]), torch.tensor([8.0, 0.25])
WEIGHTS = td.Categorical(torch.tensor([0.2, 0.3, 0.5]))
CENTRES = torch.tensor([[0.0, 1.0], [-1.0, 0.5], [2.0, 0.0]])


class Echo(torchsmc.SequenceModel):
    def __init__(self):
        super().__init__()
        self.register_buffer("start", torch.zeros(1, 1))

    def initial_memory(self, step):
        return self.start

    def prior(self, memory, step):
        return td.Normal(memory, 1.0)

    def likelihood(self, x, memory, step):
        return td.Normal(x, 0.5)

    def update(self, x, y, memory, step):
        return (x + 2 * y) / 4


@pytest.mark.parametrize(
    "law",
    [
        td.Independent(td.Normal(LOC, SCALE), 1),
        td.Independent(td.StudentT(4.0, LOC, SCALE), 1),
        td.Independent(td.Laplace(LOC, SCALE), 1),
        td.Independent(td.Gumbel(LOC, SCALE), 1),
        td.MultivariateNormal(LOC, torch.tensor([[1.0, 0.6], [0.6, 2.0]])),
        td.LowRankMultivariateNormal(LOC, torch.tensor([[1.0], [0.6]]), SCALE),
        td.MixtureSameFamily(WEIGHTS, td.Independent(td.Normal(CENTRES, SCALE), 1)),
        td.Independent(td.MixtureSameFamily(WEIGHTS, td.Normal(CENTRES.T, 0.8)), 1),
    ],
)
@pytest.mark.parametrize("observed", [[True, True], [False, True]])
def test_rescaling_obeys_the_change_of_variables_also_for_marginals(law, observed):
    z, observed = torch.tensor([0.7, -0.4]), torch.tensor(observed)
    expected = log_density(law, z, observed) - STD.log()[observed].sum()
    found = log_density(rescale(law, MEAN, STD), MEAN + STD * z, observed)
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("model", [Level, Echo])
def test_the_wrapped_layer_is_the_trained_one_in_other_units(model):
    smc = torchsmc.SMC(model(), proposal=Pull(), twist=Ahead(), num_particles=8).double().eval()
    wrapped = in_data_units(smc, Standardizer(MEAN[0], STD[0]).double())
    assert isinstance(wrapped.model, torchsmc.StateSpaceModel) == (model is Level)
    assert hasattr(wrapped.model, "exact_log_z") == (model is Level)
    z, lengths = torch.randn(2, 6).double(), torch.tensor([6, 4])
    z[0, 2] = torch.nan

    def under_one_seed(call, *arguments, **options):
        torch.manual_seed(1)
        return call(*arguments, **options)

    inner = under_one_seed(smc, z, lengths=lengths)
    outer = under_one_seed(wrapped, 40 + 8 * z, lengths=lengths)
    torch.testing.assert_close(outer.particles, inner.particles)
    torch.testing.assert_close(
        outer.log_z, inner.log_z - torch.tensor([5, 4]) * STD[0].double().log()
    )
    samples = [under_one_seed(layer.model.simulate, 2, 5)[1] for layer in (smc, wrapped)]
    torch.testing.assert_close(samples[1], 40 + 8 * samples[0])
