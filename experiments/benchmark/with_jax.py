"""The workloads in JAX: smcx for filtering, and `lax.scan` by hand for training."""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats.norm import logpdf
from workloads import DIM, LEVEL, PERSISTENCE, STATIONARY_SD, STEP_SD


def keys() -> Callable[[], Array]:
    """Keys made ahead, so that making them is not timed."""
    return itertools.cycle(list(jax.random.split(jax.random.key(0), 1024))).__next__


def filtering(y: np.ndarray, size: int) -> Callable[[], float]:
    import smcx

    def initial(key: Array, count: int) -> Array:
        return LEVEL + STATIONARY_SD * jax.random.normal(key, (count, 1))

    def transition(key: Array, x: Array) -> Array:
        return LEVEL + PERSISTENCE * (x - LEVEL) + STEP_SD * jax.random.normal(key, x.shape)

    def log_likelihood(observed: Array, x: Array) -> Array:
        return -(observed[0] ** 2 * jnp.exp(-x[0]) + x[0] + np.log(2 * np.pi)) / 2

    def estimate(key: Array) -> Array:
        parts = initial, transition, log_likelihood
        return smcx.bootstrap_filter(
            key, *parts, jnp.asarray(y), size, store_history=False
        ).marginal_loglik

    compiled, next_key = jax.jit(estimate), keys()
    return lambda: float(compiled(next_key()))


def training(y: np.ndarray, values: dict[str, np.ndarray], size: int) -> Callable[[], float]:
    places, equal = jnp.arange(size), -np.log(size)
    search = "compare_all" if size <= 64 else "scan"

    def weigh(x: Array, log_weights: Array, observed: Array) -> tuple[tuple[Array, Array], Array]:
        log_weights += logpdf(observed, 0, jnp.exp(x / 2)).sum(-1)
        increment = jax.nn.logsumexp(log_weights)
        return (x, log_weights - increment), increment

    def one_sequence(p: dict[str, Array], observations: Array, key: Array) -> Array:
        scale = jnp.exp(p["log_scale"])

        def advance(cloud: tuple[Array, Array], row: tuple[Array, ...]) -> tuple:
            observed, normal, uniform = row
            weights = jnp.exp(jax.lax.stop_gradient(cloud[1]))
            due, cdf = weights @ weights > 2 / size, jnp.cumsum(weights)
            parents = jnp.searchsorted(cdf, cdf[-1] * (places + uniform) / size, method=search)
            past = cloud[0][jnp.where(due, parents.clip(max=size - 1), places)]
            features = jnp.hstack([past, jnp.tile(observed, (size, 1))])
            hidden = jnp.tanh(features @ p["hidden_weight"].T + p["hidden_bias"])
            shift, stretch = jnp.split(
                0.1 * (hidden @ p["output_weight"].T + p["output_bias"]), 2, 1
            )
            mean = p["level"] + jnp.tanh(p["persistence"]) * (past - p["level"])
            spread = scale * jnp.exp(stretch)
            x = mean + shift + spread * normal
            log_ratio = (logpdf(x, mean, scale) - logpdf(x, mean + shift, spread)).sum(-1)
            return weigh(x, jnp.where(due, equal, cloud[1]) + log_ratio, observed)

        for_moves, for_parents = jax.random.split(key)
        normals = jax.random.normal(for_moves, (len(observations), size, DIM))
        uniforms = jax.random.uniform(for_parents, (len(observations) - 1,))
        cloud, first = weigh(
            p["level"] + scale * normals[0], jnp.full(size, equal), observations[0]
        )
        return (
            first + jax.lax.scan(advance, cloud, (observations[1:], normals[1:], uniforms))[1].sum()
        )

    def bound(p: dict[str, Array], key: Array) -> Array:
        return jax.vmap(one_sequence, (None, 0, 0))(
            p, jnp.asarray(y), jax.random.split(key, len(y))
        ).mean()

    compiled, next_key = jax.jit(jax.value_and_grad(bound)), keys()
    parameters = jax.tree.map(jnp.asarray, values)
    return lambda: float(jax.block_until_ready(compiled(parameters, next_key()))[0])
