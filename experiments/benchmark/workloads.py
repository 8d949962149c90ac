"""The workloads, as numbers that every library is given alike."""

import math
from pathlib import Path

import numpy as np

# Stochastic volatility at Kim, Shephard and Chib's posterior means for GBP/USD.
LEVEL, PERSISTENCE, STEP_SD = 2 * math.log(0.64733), 0.97779, 0.15850
STATIONARY_SD = STEP_SD / math.sqrt(1 - PERSISTENCE**2)

FILTERS = {"filter-small": 100, "filter-large": 100_000}  # N
TRAINING = {"train-small": (4, 8), "train-large": (32, 128)}  # B, N
STREAMS = {"online-step": (100, 200)}  # N, and how many returns come in one by one
DIM, WIDTH, NUM_STEPS = 8, 32, 100


def returns(path: Path | None) -> np.ndarray:
    """The centred returns in the second column of a CSV file, or else 945 simulated ones."""
    if path is not None:
        values = np.loadtxt(path, delimiter=",", skiprows=1, usecols=1)
        return (values - values.mean()).astype(np.float32)
    random = np.random.default_rng(0)
    x = [STATIONARY_SD * random.normal()]
    for _ in range(944):
        x.append(PERSISTENCE * x[-1] + STEP_SD * random.normal())
    return (np.exp((LEVEL + np.array(x)) / 2) * random.normal(size=945)).astype(np.float32)


def training_problem(batch_size: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Data `[B, T, 8]`, and the parameters of a volatility model and of a network that guides it.

    The network reads the last state and the observation. A tenth of its output is added to the
    transition's mean and log scale. The first step is drawn from the model.
    """
    random = np.random.default_rng(0)
    parameters = {
        "level": np.zeros(DIM),
        "persistence": np.full(DIM, 1.5),
        "log_scale": np.full(DIM, -1.0),
        "hidden_weight": 0.1 * random.normal(size=(WIDTH, 2 * DIM)),
        "hidden_bias": np.zeros(WIDTH),
        "output_weight": 0.1 * random.normal(size=(2 * DIM, WIDTH)),
        "output_bias": np.zeros(2 * DIM),
    }
    y = random.normal(size=(batch_size, NUM_STEPS, DIM)).astype(np.float32)
    return y, {name: value.astype(np.float32) for name, value in parameters.items()}
