import itertools
import math

import pytest
import torch

from tests.oracles import assert_mean, assert_unbiased
from torchsmc.inference import graphical_smc
from torchsmc.models import PairwiseModel


def every_labelling(num_labels, size):
    return torch.tensor(list(itertools.product(range(num_labels), repeat=size)))


@pytest.mark.parametrize("periodic", [False, True])
def test_an_ising_grid_against_enumeration(periodic):
    field = 0.4 * torch.randn(3, 4)
    spins = 2 * every_labelling(2, 12).reshape(-1, 3, 4) - 1
    down, right = spins * spins.roll(-1, 1), spins * spins.roll(-1, 2)
    if not periodic:
        down, right = down[:, :-1], right[:, :, :-1]
    energy = 0.3 * (down.sum((1, 2)) + right.sum((1, 2))) + (field * spins).sum((1, 2))

    model = PairwiseModel.ising(3, 4, coupling=0.3, field=field, periodic=periodic)
    with torch.no_grad():
        out = graphical_smc(model, num_particles=4, num_runs=4000)
    assert_unbiased(out.log_z, energy.logsumexp(0))
    weights = (out.log_z[:, None] + out.log_weights - energy.logsumexp(0)).exp()
    means = (weights[..., None] * (2 * out.trajectories() - 1)).sum(1)
    assert_mean(means, energy.softmax(0) @ spins.flatten(1).float())


def test_lopsided_potentials_on_edges_in_either_direction_and_their_gradient():
    edges = [(0, 1), (2, 1), (4, 0), (2, 3), (3, 4), (1, 4), (1, 0)]
    pairwise = 0.6 * torch.randn(7, 3, 3)
    pairwise[1, 0, 2] = -math.inf
    model = PairwiseModel(torch.randn(6, 3), edges, pairwise)
    x = every_labelling(3, 6)
    energy = model.unary[torch.arange(6), x].sum(1)
    energy = energy + sum(model.pairwise[e, x[:, i], x[:, j]] for e, (i, j) in enumerate(edges))
    out = graphical_smc(model, num_particles=6, num_runs=6000)
    assert_unbiased(out.log_z, energy.logsumexp(0).detach())
    (exact,) = torch.autograd.grad(energy.logsumexp(0), model.pairwise)
    ratios = (out.log_z - energy.logsumexp(0).detach()).exp().reshape(40, -1).mean(1)
    found = [torch.autograd.grad(r, model.pairwise, retain_graph=True)[0] for r in ratios]
    assert_mean(torch.stack(found), exact)


def test_no_edges_and_no_valid_labelling():
    unary = torch.randn(3, 2)
    alone = graphical_smc(PairwiseModel(unary, [], torch.zeros(2, 2)), num_particles=1)
    torch.testing.assert_close(alone.log_z[0], unary.logsumexp(1).sum())
    triangle = PairwiseModel(unary, [(0, 1), (1, 2), (2, 0)], (1 - torch.eye(2)).log())
    assert graphical_smc(triangle, num_particles=8).log_z == -math.inf


def test_a_long_chain_and_its_gradient_have_closed_forms():
    model = PairwiseModel.ising(1, 70, coupling=0.6)
    log_z = graphical_smc(model, num_particles=50, num_runs=16).log_z
    assert log_z.tolist() == pytest.approx([math.log(2 * (2 * math.cosh(0.6)) ** 69)] * 16)
    slopes = [torch.autograd.grad(run, model.pairwise, retain_graph=True)[0] for run in log_z]
    assert_mean(torch.stack(slopes).diagonal(0, 1, 2).sum(1), 69 * (1 + math.tanh(0.6)) / 2)


def test_a_particle_of_a_grid_keeps_one_row():
    assert PairwiseModel.ising(30, 5, coupling=0.1).num_slots == 5


@pytest.mark.parametrize(
    ("edges", "pairwise", "message"),
    [
        ([(0, 0)], torch.zeros(2, 2), "two different"),
        ([(0, -1)], torch.zeros(2, 2), "two different"),
        ([(0, 1)], torch.zeros(2, 2, 2), "pairwise must"),
        ([(0, 1)], torch.full((2, 2), math.nan), "NaN"),
    ],
)
def test_a_bad_graph(edges, pairwise, message):
    with pytest.raises(ValueError, match=message):
        PairwiseModel(torch.zeros(3, 2), edges, pairwise)
