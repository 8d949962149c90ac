import itertools
import math

import pytest
import torch
from torch.testing import assert_close

import torchsmc
from tests.oracles import assert_mean, assert_same_z, assert_unbiased, repeat
from torchsmc.models import VRNN, DeepMarkov

FAMILIES = [VRNN, DeepMarkov]


@pytest.mark.parametrize("cell", ["gru", "lstm"])
def test_dropout_has_one_mask_for_a_sequence_and_none_in_evaluation(cell):
    smc = torchsmc.SMC(VRNN(2, cell=cell, hidden_size=200, dropout=0.25), num_particles=5)
    y = torch.randn(30, 2, 2)
    memory = smc(y).state.particles.memory
    hidden = memory["cell"][0] if cell == "lstm" else memory["cell"]
    factor = memory["summary"] / hidden
    assert_close(factor, factor[:, :1].expand_as(factor))
    assert not torch.equal(factor[0] == 0, factor[1] == 0)
    assert_mean((factor[:, 0] == 0).flatten(), 0.25)
    assert_mean(factor[:, 0].flatten(), 1.0)
    assert smc.eval()(y).state.particles.memory["summary"].all()


@torch.no_grad()
def test_a_missing_observation_is_summed_out_of_the_memory():
    model = VRNN(1, state_dim=1, hidden_size=4, output="bernoulli", cell="gru")
    for layer in model.observation_encoder, model.cell, model.decoder:
        for parameter in layer.parameters():
            parameter *= 3
    both = torch.tensor([[0.0, 1.0], [1.0, 1.0]])[..., None]
    each = torchsmc.SMC(model, num_particles=16)(both.repeat(3000, 1, 1)).log_z.view(3000, 2)
    y = torch.tensor([[math.nan], [1.0]])
    assert_same_z(torchsmc.SMC(model, num_particles=4)(repeat(y, 3000)).log_z, each.logsumexp(1))


@pytest.mark.parametrize("family", FAMILIES)
@torch.no_grad()
def test_probabilities_of_all_label_sequences_sum_to_one(family):
    model = family(1, state_dim=2, output="categorical", num_classes=3)
    y = torch.tensor(list(itertools.product(range(3), repeat=2)))[..., None]
    log_z = torchsmc.SMC(model, num_particles=4)(y.repeat(200, 1, 1)).log_z
    assert_unbiased(log_z.view(200, 9).logsumexp(1), 0.0)


@pytest.mark.parametrize("family", FAMILIES)
def test_inputs_reach_the_likelihood_with_a_gradient(family):
    inputs = torch.randn(2, 3, 2, requires_grad=True)
    smc = torchsmc.SMC(family(1, input_dim=2), num_particles=3)
    smc(torch.randn(2, 3, 1), inputs=inputs).log_z.sum().backward()
    assert inputs.grad.all()
    with pytest.raises(ValueError, match="input_dim=2, but got 0"):
        smc(torch.randn(2, 3, 1))


@pytest.mark.parametrize(
    ("options", "values", "mean"),
    [
        ({"output": "gaussian"}, [7.0, 11.0, 12.0], [10.0]),
        ({"output": "bernoulli"}, [0.0, 0.0, 0.0], [0.5 / 4]),
        ({"output": "poisson"}, [3.0, 9.0, 0.0], [12.5 / 4]),
        ({"output": "categorical", "num_classes": 2}, [1.0, 1.0, 0.0], [[1.5 / 4, 2.5 / 4]]),
    ],
)
def test_the_decoder_starts_at_the_data(options, values, mean):
    model = DeepMarkov(1, **options)
    model.initialize_from_data(torch.tensor([*values, math.nan])[None, :, None])
    start = model.output(model.decoder[-1].bias).base_dist
    assert_close(start.probs if "num_classes" in options else start.mean, torch.tensor(mean))


@pytest.mark.parametrize(
    ("options", "value"),
    [
        ({"output": "bernoulli"}, 2.0),
        ({"output": "poisson"}, 0.5),
        ({"output": "poisson"}, -1.0),
        ({"output": "categorical", "num_classes": 3}, 3.0),
    ],
)
def test_data_outside_the_output_family(options, value):
    model, y = VRNN(1, **options), torch.tensor([[[value], [0.0]]])
    with pytest.raises(ValueError, match=f"the data hold {value:g}"):
        model.initialize_from_data(y)
    assert torchsmc.SMC(model, num_particles=2)(y).log_z.item() == -math.inf
