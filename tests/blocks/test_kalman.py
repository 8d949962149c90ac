import numpy as np
import pytest
import torch
from statsmodels.datasets import nile
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

from tests.oracles import assert_mean
from torchsmc.models import LinearGaussian, RunningExample

MATRICES = {
    "initial_mean": [0.4, -0.7],
    "initial_covariance": [[1.3, 0.4], [0.4, 0.6]],
    "transition_matrix": [[0.7, 0.35], [-0.2, 0.5]],
    "transition_input_matrix": [[0.5], [-0.3]],
    "transition_offset": [0.1, -0.2],
    "transition_covariance": [[0.5, -0.2], [-0.2, 0.8]],
    "emission_matrix": [[1.0, 0.3], [-0.4, 0.8], [0.2, 0.6]],
    "emission_input_matrix": [[0.2], [0.0], [-0.6]],
    "emission_offset": [0.3, 0.0, -0.5],
    "emission_covariance": [[0.9, 0.3, 0.1], [0.3, 1.2, -0.4], [0.1, -0.4, 0.7]],
}


def full_model():
    return LinearGaussian(**{k: torch.tensor(v, dtype=torch.float64) for k, v in MATRICES.items()})


def statsmodels_smoother(y, inputs):
    given = {name: np.array(value) for name, value in MATRICES.items()}
    smoother = KalmanSmoother(k_endog=3, k_states=2)
    smoother.bind(y.numpy().copy())
    smoother["design"], smoother["obs_cov"] = given["emission_matrix"], given["emission_covariance"]
    smoother["transition"], smoother["selection"] = given["transition_matrix"], np.eye(2)
    smoother["state_cov"] = given["transition_covariance"]
    now, ahead = inputs.numpy().T, inputs.roll(-1, 0).numpy().T
    smoother["obs_intercept"] = (
        given["emission_input_matrix"] @ now + given["emission_offset"][:, None]
    )
    drift = given["transition_input_matrix"] @ ahead + given["transition_offset"][:, None]
    smoother["state_intercept"] = drift
    smoother.initialize_known(given["initial_mean"], given["initial_covariance"])
    return smoother.smooth()


@pytest.mark.parametrize("gaps", [False, True])
def test_filter_and_smoother_match_statsmodels(gaps):
    model, inputs = full_model(), torch.randn(3, 9, 1, dtype=torch.float64)
    _, y = model.simulate(3, 9, inputs=inputs)
    lengths = [9, 4, 7] if gaps else [9, 9, 9]
    if gaps:
        y[0, 0] = y[0, 3, 1] = y[2, 5, :2] = y[1, 3] = torch.nan
        y[1, 4:] = 1e30
    data = {"lengths": torch.tensor(lengths), "inputs": inputs}
    filtered, smoothed = model.kalman_filter(y, **data), model.kalman_smoother(y, **data)
    for b, length in enumerate(lengths):
        peer = statsmodels_smoother(y[b, :length], inputs[b, :length])
        pairs = [
            (filtered.log_z_steps, peer.llf_obs),
            (filtered.mean, peer.filtered_state.T),
            (filtered.covariance, peer.filtered_state_cov.T),
            (smoothed.mean, peer.smoothed_state.T),
            (smoothed.covariance, peer.smoothed_state_cov.T),
        ]
        for ours, theirs in pairs:
            assert_close(ours[b, :length], torch.tensor(theirs), atol=1e-9, rtol=0)
            assert not ours[b, length:].any()
    assert_close(model.exact_log_z(y, **data), smoothed.log_z)


def test_nile_under_a_wide_prior_in_float32():
    y = torch.tensor(nile.load().data["volume"].to_numpy(), dtype=torch.float32)[None, :, None]
    model = LinearGaussian(
        transition_matrix=1.0,
        transition_covariance=1469.1,
        emission_covariance=15099.0,
        initial_covariance=1e7,
    )
    assert model.exact_log_z(y).item() == pytest.approx(-641.5856, abs=2e-4)


def test_gradients_match_finite_differences():
    inputs = torch.randn(1, 3, 1, dtype=torch.float64)
    y = torch.randn(1, 3, 3, dtype=torch.float64)
    y[0, 1, 0] = torch.nan
    values = [torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in MATRICES.values()]

    def smooth(*values):
        given = dict(zip(MATRICES, values, strict=True))
        given |= {name: (v + v.T) / 2 for name, v in given.items() if "covariance" in name}
        exact = LinearGaussian(**given).kalman_smoother(y, inputs=inputs)
        return exact.log_z, exact.mean, exact.covariance

    assert torch.autograd.gradcheck(smooth, values, fast_mode=True)


@pytest.mark.parametrize("beta", [0.0, 0.6])
def test_running_example_matches_its_joint_gaussian(beta):
    phi, q, r, steps = [0.8, -0.3], [0.7, 1.4], [0.5, 1.1], 6
    model = RunningExample(2, phi=torch.tensor(phi, dtype=torch.float64), q=q, beta=beta, r=r)
    y = torch.randn(1, steps, 2, dtype=torch.float64)
    y[0, 2, 0] = torch.nan
    exact = model.kalman_smoother(y)
    lag = (torch.arange(steps)[:, None] - torch.arange(steps)).clamp(min=0).double()
    log_z = 0
    for d in range(2):
        seen = ~y[0, :, d].isnan()
        mixing, summing = (phi[d] ** lag).tril(), (beta**lag).tril()[seen]
        prior = q[d] * mixing @ mixing.T
        noise = r[d] * torch.eye(len(summing), dtype=torch.float64)
        law = MultivariateNormal(noise[0] * 0, summing @ prior @ summing.T + noise)
        gain = prior @ summing.T @ law.precision_matrix
        log_z += law.log_prob(y[0, seen, d])
        assert_close(exact.mean[0, :, d], gain @ y[0, seen, d])
        assert_close(exact.covariance[0, :, d, d], (prior - gain @ summing @ prior).diag())
    assert_close(exact.log_z[0], log_z)


def test_simulated_data_give_the_score_a_mean_of_zero():
    phi = torch.full((16_000, 1, 1), 0.8, requires_grad=True)
    model = RunningExample(phi=phi, q=0.7, beta=0.6, r=1.3)
    model.exact_log_z(model.simulate(16_000, 6)[1]).sum().backward()
    assert phi.grad.std() > 1
    assert_mean(phi.grad.flatten(), 0.0)


def test_parameters_may_differ_between_sequences():
    a, r = torch.tensor([0.3, 0.9]), torch.tensor([0.5, 2.0])
    y = torch.randn(2, 5, 1)
    both = LinearGaussian(transition_matrix=a.view(2, 1, 1), emission_covariance=r.view(2, 1, 1))
    for b in range(2):
        one = LinearGaussian(transition_matrix=a[b], emission_covariance=r[b])
        assert_close(both.kalman_smoother(y).mean[b], one.kalman_smoother(y).mean[b])
        assert_close(both.exact_log_z(y)[b], one.exact_log_z(y)[b])


def test_learn_picks_the_parameters():
    model = LinearGaussian(2, learn=["transition_matrix", "emission_covariance"])
    names = {name for name, _ in model.named_parameters()}
    assert names == {"transition_matrix", "emission_covariance.log_scale"}
    assert not list(RunningExample(learn=False).parameters())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"learn": ["phi"]}, "learn names"),
        ({"state_dim": 2, "transition_matrix": [[1.0]]}, r"transition_matrix must .* \[2, 2\]"),
        ({"emission_covariance": -1.0}, "emission_covariance must be positive"),
        ({"initial_covariance": [[1.0, 2.0], [2.0, 1.0]]}, "positive definite"),
        ({"initial_covariance": [[1.0, 0.5], [0.0, 1.0]]}, "symmetric"),
        ({"initial_mean": float("nan")}, "finite"),
        ({"initial_mean": "one"}, "initial_mean must be a number"),
        ({"transition_input_matrix": 1.0}, "input_dim"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        LinearGaussian(**arguments)


def test_data_of_the_wrong_size_are_refused():
    with pytest.raises(ValueError, match=r"\[B, T, 2\]"):
        LinearGaussian(2).exact_log_z(torch.zeros(3, 4, 1))
    with pytest.raises(ValueError, match="input_dim=0"):
        LinearGaussian().exact_log_z(torch.zeros(3, 4, 1), inputs=torch.zeros(3, 4))
    with pytest.raises(ValueError, match="input_dim=1"):
        full_model().simulate(2, 3)
