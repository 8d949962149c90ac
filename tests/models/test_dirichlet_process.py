import math

import numpy as np
import pytest
import torch
from scipy import special, stats

import torchsmc
from tests.oracles import assert_mean, assert_unbiased, repeat
from torchsmc.models import DirichletProcessMixture

PRIOR = {"concentration": 0.7, "mean": 0.3, "mean_weight": 0.4, "shape": 1.8, "rate": 0.6}
Y = torch.tensor([-1.2, 0.9, -0.8, 1.6, 0.2])


def partitions(size):
    """Labellings in order of first appearance."""
    if not size:
        return [()]
    return [(*p, k) for p in partitions(size - 1) for k in range(max(p, default=-1) + 2)]


def log_cluster(values):
    """Integrating out a cluster's mean and variance leaves one multivariate t."""
    values = values[~np.isnan(values)]
    if not len(values):
        return 0.0
    scale = 0.6 / 1.8 * (np.eye(len(values)) + 1 / 0.4)
    return stats.multivariate_t(np.full(len(values), 0.3), scale, df=3.6).logpdf(values)


def log_joints(y):
    columns, joints = y.reshape(len(y), -1).double().numpy().T, []
    for labels in map(np.array, partitions(len(y))):
        sizes = np.bincount(labels)
        ewens = len(sizes) * math.log(0.7) + special.gammaln(sizes).sum()
        fits = sum(log_cluster(c[labels == k]) for k in range(len(sizes)) for c in columns)
        joints.append(ewens + fits + math.lgamma(0.7) - math.lgamma(0.7 + len(y)))
    return torch.tensor(joints)


def layer(num_particles, guided=True, **changes):
    model = DirichletProcessMixture(**({"max_clusters": 5} | PRIOR | changes))
    proposal = model.optimal_proposal() if guided else None
    return torchsmc.SMC(model, proposal=proposal, num_particles=num_particles)


@pytest.mark.parametrize("guided", [True, False])
def test_evidence_and_cluster_counts_against_all_partitions(guided):
    joints = log_joints(Y)
    out = layer(4, guided)(repeat(Y, 4000), history=True)
    assert_unbiased(out.log_z, joints.logsumexp(0))
    weights = (out.log_z[:, None] + out.log_weights - joints.logsumexp(0)).exp()
    exact = joints.softmax(0) @ torch.tensor(partitions(5)).amax(1).double()
    assert_mean((weights * out.trajectories().amax(2)).sum(1), exact)


def test_vectors_with_missing_entries():
    y = torch.tensor([[-1.2, 0.4], [0.9, math.nan], [math.nan, math.nan], [1.1, 0.8]])
    out = layer(4, mean=[0.3, 0.3])(repeat(y, 4000))
    assert_unbiased(out.log_z, log_joints(y).logsumexp(0))


def test_the_predictive_density_is_a_ratio_of_evidences():
    smc, points = layer(4), torch.tensor([-1.0, 2.5])
    out = smc(repeat(Y[:3], 2000))
    found = out.log_z[:, None] + smc.model.predictive_log_density(out, points)
    for column, point in zip(found.T, points, strict=True):
        assert_unbiased(column, log_joints(torch.cat([Y[:3], point[None]])).logsumexp(0))


def test_simulated_cluster_counts_follow_the_restaurant_process():
    x, _ = layer(1).model.simulate(4000, 5)
    assert_mean(x.amax(1) + 1, sum(0.7 / (0.7 + t) for t in range(5)))


@pytest.mark.parametrize("guided", [True, False])
def test_running_out_of_clusters_is_an_error(guided):
    with pytest.raises(ValueError, match="more than max_clusters=2"):
        layer(50, guided, max_clusters=2)(Y[None])
