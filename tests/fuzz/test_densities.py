"""Draws a family, its parameters, a dtype and a value, and holds the layer against mpmath.

Parameters include the ends of their ranges and invalid values. FUZZ_CASES sets how many are drawn.
"""

import math
import os
from typing import NamedTuple

import mpmath as mp
import pytest
import torch
from hypothesis import HealthCheck, Phase, assume, given, settings
from hypothesis import strategies as st
from torch import distributions as td

import torchsmc

CASES = int(os.environ.get("FUZZ_CASES", 300))
NEVER = mp.mpf("-inf")
ln, lg = mp.log, mp.loggamma


def magnitudes(low, high):
    return st.floats(low, high).map(lambda power: 10**power)


REAL = st.floats(-5, 5) | magnitudes(-3, 2) | magnitudes(-3, 2).map(lambda size: -size)
SCALE = magnitudes(-3, 3)
SHAPE = magnitudes(-3, 6) | st.sampled_from([0.5, 1.0, 2.0])
RATE = magnitudes(-9, 9) | st.just(0.0)
CHANCE = st.floats(0, 1) | magnitudes(-12, 0) | st.sampled_from([0.0, 1.0])
INNER = st.floats(0.001, 0.999) | magnitudes(-12, -1)
LOGIT = REAL | st.sampled_from([-math.inf, math.inf])
COUNT = st.integers(0, 12) | magnitudes(0, 9).map(round)
# Each of these holds values outside the support too.
COUNTS = COUNT | st.sampled_from([-1, 0.5])
POSITIVES = magnitudes(-6, 6) | st.sampled_from([0.0, -0.5, math.inf])
SHARES = st.floats(0, 1) | magnitudes(-9, 0) | st.sampled_from([0.0, 1.0, -0.1, 1.2])
# What makes a parameter from each of these invalid.
SPOILERS = {id(s): [-0.7, math.nan] for s in (SCALE, SHAPE, RATE, COUNT)}
SPOILERS |= {id(CHANCE): [-0.2, 1.3, math.nan], id(REAL): [math.nan], id(LOGIT): [math.nan]}


def xlog(factor, value):
    return 0 if factor == 0 else factor * (ln(value) if value else NEVER)


def whole(k, most=math.inf):
    return 0 <= k <= most and k == int(k)


def sigmoid(logit):
    return 1 / (1 + mp.exp(-logit))


def normal(x, loc, scale):
    return -(((x - loc) / scale) ** 2) / 2 - ln(scale * mp.sqrt(2 * mp.pi))


def cauchy(x, loc, scale):
    return -ln(mp.pi * scale * (1 + ((x - loc) / scale) ** 2))


def student(x, df, loc, scale):
    tail = (df + 1) / 2 * ln(1 + ((x - loc) / scale) ** 2 / df)
    return lg((df + 1) / 2) - lg(df / 2) - ln(mp.pi * df) / 2 - ln(scale) - tail


def gamma(x, shape, rate):
    return xlog(shape, rate) + xlog(shape - 1, x) - rate * x - lg(shape) if x >= 0 else NEVER


def beta(x, a, b):
    return xlog(a - 1, x) + xlog(b - 1, 1 - x) + lg(a + b) - lg(a) - lg(b) if 0 <= x <= 1 else NEVER


def binomial(k, n, p, q=None):
    if not whole(k, n):
        return NEVER
    q = 1 - p if q is None else q
    return lg(n + 1) - lg(k + 1) - lg(n - k + 1) + xlog(k, p) + xlog(n - k, q)


def negative_binomial(k, r, p, q=None):
    if not whole(k):
        return NEVER
    return lg(k + r) - lg(r) - lg(k + 1) + xlog(k, p) + xlog(r, 1 - p if q is None else q)


def poisson(k, rate):
    return xlog(k, rate) - rate - lg(k + 1) if whole(k) else NEVER


def logit_normal(x, loc, scale):
    return normal(ln(x / (1 - x)), loc, scale) - ln(x * (1 - x)) if 0 < x < 1 else NEVER


def generalized_pareto(x, scale, shape):
    z, room = x / scale, (scale + shape * x) / scale
    if z < 0 or room < 0:
        return NEVER
    return -ln(scale) + (xlog(-1 / shape - 1, room) if abs(shape) > 1e-30 else -z)


def relaxed(x, temperature, logits):
    if not 0 < x < 1:  # Half precision rounds some values onto an end.
        return NEVER
    gap = logits - temperature * ln(x / (1 - x))
    return ln(temperature * sigmoid(gap) * sigmoid(-gap) / (x * (1 - x)))


def continuous_bernoulli(x, logits):
    size = logits / mp.expm1(logits) if logits else 1
    return ln(size) + logits * x if 0 <= x <= 1 else NEVER


def chain(base, *transforms):
    return td.TransformedDistribution(base, list(transforms))


def both_ways(probs):
    probs = probs.to(torch.promote_types(probs.dtype, torch.float32))
    return torch.stack([1 - probs, probs])


def zero_inflated(probs, rate):
    weights = td.Categorical(both_ways(probs).flip(0))
    return td.MixtureSameFamily(weights, td.Poisson(torch.stack([torch.zeros_like(rate), rate])))


class Family(NamedTuple):
    make: object
    exact: object
    values: object
    parameters: dict
    counts: bool = False


def placed(make, exact):
    return Family(make, exact, REAL, {"loc": REAL, "scale": SCALE})


def positive(make, exact, **parameters):
    def inside(x, *values):
        return exact(x, *values) if x > 0 else NEVER

    return Family(make, inside, POSITIVES, parameters)


def counting(make, exact, **parameters):
    return Family(make, exact, COUNTS, parameters, counts=True)


FAMILIES = {
    "normal": placed(td.Normal, normal),
    "cauchy": placed(td.Cauchy, cauchy),
    "laplace": placed(td.Laplace, lambda x, m, s: -abs(x - m) / s - ln(2 * s)),
    "gumbel": placed(td.Gumbel, lambda x, m, s: (m - x) / s - mp.exp((m - x) / s) - ln(s)),
    "student": Family(td.StudentT, student, REAL, {"df": SHAPE, "loc": REAL, "scale": SCALE}),
    "von mises": Family(
        td.VonMises,
        lambda x, m, k: k * mp.cos(x - m) - ln(2 * mp.pi * mp.besseli(0, k)),
        REAL,
        {"loc": REAL, "concentration": SCALE},
    ),
    "uniform": Family(
        lambda high: td.Uniform(0.0, high),
        lambda x, high: -ln(high) if 0 <= x <= high else NEVER,
        POSITIVES,
        {"high": SCALE},
    ),
    "gamma": Family(td.Gamma, gamma, POSITIVES, {"concentration": SHAPE, "rate": RATE}),
    "chi2": Family(td.Chi2, lambda x, df: gamma(x, df / 2, 0.5), POSITIVES, {"df": SHAPE}),
    "exponential": Family(td.Exponential, lambda x, r: gamma(x, 1, r), POSITIVES, {"rate": RATE}),
    "half normal": Family(
        td.HalfNormal,
        lambda x, s: normal(x, 0, s) + ln(2) if x >= 0 else NEVER,
        POSITIVES,
        {"scale": SCALE},
    ),
    "half cauchy": Family(
        td.HalfCauchy,
        lambda x, s: cauchy(x, 0, s) + ln(2) if x >= 0 else NEVER,
        POSITIVES,
        {"scale": SCALE},
    ),
    "log normal": positive(
        td.LogNormal, lambda x, m, s: normal(ln(x), m, s) - ln(x), loc=REAL, scale=SCALE
    ),
    "inverse gamma": positive(
        td.InverseGamma,
        lambda x, a, r: gamma(1 / x, a, r) - 2 * ln(x),
        concentration=SHAPE,
        rate=SCALE,
    ),
    "weibull": Family(
        td.Weibull,
        lambda x, s, k: ln(k / s) + xlog(k - 1, x / s) - (x / s) ** k if x >= 0 else NEVER,
        POSITIVES,
        {"scale": SCALE, "concentration": SHAPE},
    ),
    "pareto": positive(
        td.Pareto,
        lambda x, s, a: ln(a / x) - a * ln(x / s) if x >= s else NEVER,
        scale=SCALE,
        alpha=SCALE,
    ),
    "generalized pareto": Family(
        lambda scale, concentration: td.GeneralizedPareto(0.0, scale, concentration),
        generalized_pareto,
        POSITIVES,
        {"scale": SCALE, "concentration": REAL},
    ),
    "fisher": positive(
        td.FisherSnedecor,
        lambda x, a, b: beta(a * x / (a * x + b), a / 2, b / 2) + ln(a * b / (a * x + b) ** 2),
        df1=SHAPE,
        df2=SHAPE,
    ),
    "beta": Family(td.Beta, beta, SHARES, {"concentration1": SHAPE, "concentration0": SHAPE}),
    "kumaraswamy": Family(
        td.Kumaraswamy,
        lambda x, a, b: (
            ln(a * b) + xlog(a - 1, x) + xlog(b - 1, 1 - x**a) if 0 <= x <= 1 else NEVER
        ),
        SHARES,
        {"concentration1": SHAPE, "concentration0": SHAPE},
    ),
    "continuous bernoulli": Family(
        td.ContinuousBernoulli, continuous_bernoulli, SHARES, {"logits": REAL}
    ),
    "relaxed bernoulli": Family(
        td.RelaxedBernoulli, relaxed, INNER, {"temperature": magnitudes(-2, 1), "logits": REAL}
    ),
    "a share of four": Family(
        lambda loc, scale: chain(
            td.Normal(loc, scale), td.SigmoidTransform(), td.AffineTransform(0, 4)
        ),
        lambda x, m, s: logit_normal(x / 4, m, s) - ln(4),
        SHARES.map(lambda share: 4 * share),
        {"loc": REAL, "scale": SCALE},
    ),
    "squashed": Family(
        lambda loc, scale: chain(td.Normal(loc, scale), td.ComposeTransform([td.TanhTransform()])),
        lambda x, m, s: logit_normal((x + 1) / 2, 2 * m, 2 * s) - ln(2),
        SHARES,
        {"loc": REAL, "scale": SCALE},
    ),
    "reflected gamma": Family(
        lambda concentration, rate: chain(td.Gamma(concentration, rate), td.AffineTransform(0, -2)),
        lambda x, a, r: gamma(-x / 2, a, r) - ln(2),
        POSITIVES.map(lambda x: -x),
        {"concentration": SHAPE, "rate": SCALE},
    ),
    "poisson": counting(td.Poisson, poisson, rate=RATE),
    "poisson in pairs": counting(
        lambda rate: chain(td.Poisson(rate), td.AffineTransform(0, 2)),
        lambda k, rate: poisson(k / 2, rate),
        rate=RATE,
    ),
    "zero inflated": counting(
        zero_inflated,
        lambda k, p, rate: ln(p * (k == 0) + (1 - p) * mp.exp(poisson(k, rate))),
        probs=CHANCE,
        rate=RATE,
    ),
    "bernoulli": counting(td.Bernoulli, lambda k, p: binomial(k, 1, p), probs=CHANCE),
    "bernoulli by logits": counting(
        td.Bernoulli, lambda k, z: binomial(k, 1, sigmoid(z), sigmoid(-z)), logits=LOGIT
    ),
    "categorical": counting(
        lambda probs: td.Categorical(both_ways(probs)),
        lambda k, p: binomial(k, 1, p),
        probs=CHANCE,
    ),
    "binomial": counting(td.Binomial, binomial, total_count=COUNT, probs=CHANCE),
    "binomial by logits": counting(
        td.Binomial,
        lambda k, n, z: binomial(k, n, sigmoid(z), sigmoid(-z)),
        total_count=COUNT,
        logits=LOGIT,
    ),
    "geometric": counting(
        td.Geometric, lambda k, p: negative_binomial(k, 1, 1 - p, p), probs=CHANCE
    ),
    "negative binomial": counting(
        td.NegativeBinomial, negative_binomial, total_count=SHAPE, probs=CHANCE
    ),
    "negative binomial by logits": counting(
        td.NegativeBinomial,
        lambda k, r, z: negative_binomial(k, r, sigmoid(z), sigmoid(-z)),
        total_count=magnitudes(-2, 14),
        logits=LOGIT,
    ),
}


class Emits(torchsmc.StateSpaceModel):
    def __init__(self, law, dtype):
        super().__init__()
        self.law = law
        self.register_buffer("particles_like", torch.zeros((), dtype=dtype))

    def initial(self):
        return td.Normal(0.0, 1.0)

    def emission(self, x, step):
        return self.law()


def rounded(number, dtype):
    return mp.mpf(torch.tensor(number, dtype=dtype).item())


@settings(
    max_examples=CASES,
    derandomize=True,
    deadline=None,
    suppress_health_check=list(HealthCheck),
    phases=[Phase.generate],
)
@given(st.data())
def test_a_density_is_exact_or_its_invalid_parameter_is_named(data):
    family = FAMILIES[data.draw(st.sampled_from(list(FAMILIES)))]
    dtype = data.draw(st.sampled_from([torch.float32, torch.float64, torch.bfloat16]))
    numbers = {name: data.draw(each, name) for name, each in family.parameters.items()}
    value, as_subclass = data.draw(family.values, "value"), data.draw(st.booleans())
    spoilable = [name for name, each in family.parameters.items() if id(each) in SPOILERS]
    spoilt = data.draw(st.sampled_from([None] * 8 + spoilable))
    if spoilt:
        numbers[spoilt] = data.draw(st.sampled_from(SPOILERS[id(family.parameters[spoilt])]))
    if family.counts and data.draw(st.booleans()) and numbers.get("rate", 0) > 100:
        value = round(numbers["rate"]) + value % 7  # near the mode, where the terms cancel
    make = family.make
    if as_subclass and isinstance(make, type):
        make = type(make.__name__, (make,), {})
    tensors = {name: torch.tensor(float(number), dtype=dtype) for name, number in numbers.items()}
    y = torch.tensor([[value]], dtype=torch.long if isinstance(value, int) else dtype)
    smc = torchsmc.SMC(Emits(lambda: make(**tensors), dtype), num_particles=1)

    assume(not (family.make is zero_inflated and numbers["probs"] == 1))  # Its rate plays no part.
    if spoilt:
        with pytest.raises(torchsmc.NumericalError, match=rf"Emits.emission .*'s {spoilt}"):
            smc(y)
        return
    with mp.workdps(400):
        exact = [rounded(float(number), dtype) for number in numbers.values()]
        want = NEVER if math.isinf(value) else family.exact(mp.mpf(y.item()), *exact)
    if want == math.inf:
        with pytest.raises(torchsmc.NumericalError, match=r"Emits.emission gave a log density"):
            smc(y)
        return
    assume(want == NEVER or abs(want) < 1e30)
    slack = 1e-4 if family.counts or dtype == torch.float64 else 1e-3
    relative = 1e-9 if dtype == torch.float64 else 3e-7 if family.counts else 1e-4
    assert smc(y).log_z.item() == pytest.approx(float(want), abs=slack, rel=relative)
