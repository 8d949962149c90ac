"""Log densities of torch's families, where its own clamp, overflow or cancel.

Each takes values inside the support, and is exact at the ends of its parameters' ranges. Sums of
large terms are in float64, which leaves an error of 1e-5 nats at counts of 1e9.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch import distributions as td
from torch.distributions.relaxed_bernoulli import LogitRelaxedBernoulli
from torch.distributions.relaxed_categorical import ExpRelaxedCategorical
from torch.nn.functional import logsigmoid

from torchsmc.core.base.precision import at_least_single, widen
from torchsmc.core.distributions.gaussian import (
    LOG_SQRT_2PI,
    cholesky,
    identity_like,
    times,
    triangular_inverse,
)
from torchsmc.core.distributions.parameters import (
    behaves_as,
    given_as,
    inner_of,
    unexpand,
    with_parameters,
)

Formula: TypeAlias = Callable[[Any, Tensor], Tensor]

_STIRLING_FROM = 1e7


def formula_for(law: td.Distribution) -> Formula | None:
    """The formula of a family, or of a subclass that leaves its density as it is."""
    family = next((base for base in type(law).__mro__ if base in _FORMULAS), None)
    return _FORMULAS[family] if family and behaves_as(law, family) else None


def safe_log(values: Tensor) -> Tensor:
    """The logarithm, with a gradient of zero where it is -inf."""
    zero = values == 0
    return values.masked_fill(zero, 1).log().masked_fill(zero, -math.inf)


def log_chances(categorical: Any) -> Tensor:
    """The normalized log probabilities of a family that has `probs` or `logits` along an axis."""
    name = given_as(categorical)
    if name is None:
        return log_chances(inner_of(categorical))
    given = unexpand(getattr(categorical, name), keep=1)
    chances = given.to(at_least_single(given.dtype))
    chances = safe_log(chances) if name == "probs" else chances
    return chances if chances.dtype == given.dtype else chances.log_softmax(-1)


def log_odds(binary: Any) -> Tensor:
    """The logits of a family of two outcomes, unclamped."""
    if given_as(binary) == "logits":
        return binary.logits
    return safe_log(binary.probs) - safe_log(1 - binary.probs)


def _wide(*parameters: Tensor) -> list[Tensor]:
    return [widen(unexpand(parameter)) for parameter in parameters]


def _times(factor: Tensor, log_value: Tensor) -> Tensor:
    """Their product, where 0 × ∞ is 0, and an infinite one has no gradient."""
    infinite = log_value.isinf()
    product = factor * log_value.masked_fill(infinite, 0)
    return (factor * log_value).detach().where(infinite & (factor != 0), product)


def _unless(impossible: Tensor, terms: Tensor) -> Tensor:
    return torch.where(impossible, -math.inf, terms)


def _log_outcomes(binary: Any) -> tuple[Tensor, Tensor]:
    """log p and log(1 − p)."""
    if given_as(binary) == "logits":
        (logits,) = _wide(binary.logits)
        return logsigmoid(logits), logsigmoid(-logits)
    (probs,) = _wide(binary.probs)
    sure = probs == 1
    return safe_log(probs), _unless(sure, probs.masked_fill(sure, 0).neg().log1p())


def _bernoulli(law: Any, k: Tensor) -> Tensor:
    if given_as(law) == "logits":
        return logsigmoid(law.logits.where(k == 1, -law.logits))
    return safe_log(law.probs.where(k == 1, 1 - law.probs))


def _binomial(law: Any, k: Tensor) -> Tensor:
    (n, k), (log_p, log_q) = _wide(law.total_count, k), _log_outcomes(law)
    ways = (n + 1).lgamma() - (k + 1).lgamma() - (n - k + 1).lgamma()
    return ways + _times(k, log_p) + _times(n - k, log_q)


def _geometric(law: Any, k: Tensor) -> Tensor:
    log_p, log_q = _log_outcomes(law)
    return log_p + _times(widen(k), log_q)


def _log_rising(base: Tensor, count: Tensor) -> Tensor:
    """log Γ(base + count) − log Γ(base), for a positive base of any size."""
    large = base.clamp(min=_STIRLING_FROM)
    stirling = (large + count - 0.5) * (count / large).log1p() + count * (large.log() - 1)
    return stirling.where(base > _STIRLING_FROM, (base + count).lgamma() - base.lgamma())


def _negative_binomial(law: Any, k: Tensor) -> Tensor:
    (r, k), (log_p, log_q) = _wide(law.total_count, k), _log_outcomes(law)
    ways = _log_rising(r.masked_fill(r == 0, 1), k) - (k + 1).lgamma()
    return _unless((r == 0) & (k > 0), ways + _times(k, log_p) + _times(r, log_q))


def _poisson(law: Any, k: Tensor) -> Tensor:
    rate, k = _wide(law.rate, k)
    # Where this differs from the rate, the term is 0 for k = 0, and masked or outweighed otherwise.
    ordinary = rate.masked_fill((rate == 0) | (rate == math.inf), 1)
    return _unless((rate == 0) & (k > 0), k * ordinary.log() - rate - (k + 1).lgamma())


def _categorical(law: Any, k: Tensor) -> Tensor:
    chances, index = log_chances(law), k.nan_to_num(0).long().unsqueeze(-1)
    shape = torch.broadcast_shapes(chances.shape[:-1], k.shape)
    return chances.expand(*shape, -1).gather(-1, index.expand(*shape, 1)).squeeze(-1)


def _one_hot(law: Any, value: Tensor) -> Tensor:
    return log_chances(law).where(value == 1, 0).sum(-1)


def _multinomial(law: Any, counts: Tensor) -> Tensor:
    counts, chances = widen(counts), widen(log_chances(law))
    if given_as(inner_of(law)) == "probs":
        chances = safe_log(*_wide(law.probs)).expand(law.probs.shape)
    total = counts.sum(-1)
    terms = _times(counts, chances.log_softmax(-1)) - (counts + 1).lgamma()
    # As in torch, rows may have totals of their own, up to `total_count`.
    return _unless((counts % 1 != 0).any(-1), (total + 1).lgamma() + terms.sum(-1))


def _gamma_terms(shape: Tensor, rate: Tensor, x: Tensor) -> Tensor:
    shape, rate, x = _wide(shape, rate, x)
    # A mean of zero puts all the mass at zero.
    point = (shape == 0) | (rate == math.inf)
    shape, rate = shape.masked_fill(point, 1), rate.masked_fill(point, 1)
    terms = _times(shape, safe_log(rate)) + _times(shape - 1, safe_log(x)) - rate * x
    return _unless(point & (x > 0), (terms - shape.lgamma()).masked_fill(point, math.inf))


def _exponential(law: Any, x: Tensor) -> Tensor:
    return _unless((law.rate == math.inf) & (x > 0), safe_log(law.rate) - law.rate * x)


def _inverse_gamma(law: Any, x: Tensor) -> Tensor:
    return _gamma_terms(law.concentration, law.rate, 1 / widen(x)) - 2 * widen(x).log()


def _log_beta(a: Tensor, b: Tensor) -> Tensor:
    return a.lgamma() + b.lgamma() - (a + b).lgamma()


def _beta(law: Any, x: Tensor) -> Tensor:
    a, b, x = _wide(law.concentration1, law.concentration0, x)
    return _times(a - 1, safe_log(x)) + _times(b - 1, safe_log(1 - x)) - _log_beta(a, b)


def _dirichlet(law: Any, x: Tensor) -> Tensor:
    shapes, x = widen(unexpand(law.concentration, keep=1)), widen(x)
    terms = _times(shapes - 1, safe_log(x / x.sum(-1, keepdim=True))) - shapes.lgamma()
    return terms.sum(-1) + shapes.sum(-1).lgamma()


def _fisher(law: Any, x: Tensor) -> Tensor:
    a, b, x = _wide(law.df1, law.df2, x)
    ratio = a * x / b
    return a / 2 * ratio.log() - (a + b) / 2 * ratio.log1p() - x.log() - _log_beta(a / 2, b / 2)


def _kumaraswamy(law: Any, x: Tensor) -> Tensor:
    a, b, x = _wide(law.concentration1, law.concentration0, x)
    log_x = safe_log(x)
    return (
        safe_log(a * b) + _times(a - 1, log_x) + _times(b - 1, safe_log(-_times(a, log_x).expm1()))
    )


def _weibull(law: Any, x: Tensor) -> Tensor:
    shape, scale, x = _wide(law.concentration, law.scale, x)
    log_ratio = safe_log(x / scale)
    terms = (shape / scale).log() + _times(shape - 1, log_ratio) - _times(shape, log_ratio).exp()
    return _unless((scale == 0) & (x > 0), terms)


def _pareto(law: Any, x: Tensor) -> Tensor:
    return (law.alpha / x).log() - law.alpha * ((x - law.scale) / law.scale).log1p()


def _generalized_pareto(law: Any, x: Tensor) -> Tensor:
    loc, scale, shape, x = _wide(law.loc, law.scale, law.concentration, x)
    z, flat = (x - loc) / scale, shape.abs() < 1e-9
    bent = shape.masked_fill(flat, 1)
    tail = _times(1 / bent + 1, (bent * (x - loc) / scale).clamp(min=-1).log1p())
    return -scale.log() - (z + shape * z * (1 - z / 2)).where(flat, tail)


def _student_t(law: Any, x: Tensor) -> Tensor:
    (df,), z = _wide(law.df), (x - law.loc) / law.scale
    constant = _log_rising(df / 2, df.new_tensor(0.5)) - (math.pi * df).log() / 2
    return constant.to(z.dtype) - law.scale.log() - (law.df + 1) / 2 * _log1p_square(z, law.df)


def _log1p_square(z: Tensor, divisor: Tensor | float) -> Tensor:
    """log(1 + z² / divisor), also where z² overflows."""
    size = z.abs()
    near = size.clamp(max=1e12)
    return (near.square() / divisor).log1p() + 2 * (size.clamp(min=1e12) / 1e12).log()


def _cauchy(law: Any, x: Tensor) -> Tensor:
    return -(math.pi * law.scale).log() - _log1p_square((x - law.loc) / law.scale, 1.0)


def _von_mises(law: Any, x: Tensor) -> Tensor:
    bend = 2 * law.concentration * ((x - law.loc) / 2).sin().square()
    return -bend - (2 * math.pi * torch.special.i0e(unexpand(law.concentration))).log()


def _continuous_bernoulli(law: Any, x: Tensor) -> Tensor:
    log_p, log_q = _log_outcomes(law)
    slope = log_p - log_q
    small = slope.abs() < 1e-4
    size = slope.masked_fill(small, 1).abs()
    steep = size.log() - (-(-size).expm1()).log() + slope * (x - (slope > 0).to(x.dtype))
    return (slope * (x - 0.5) - slope.square() / 24).where(small, steep)


def _logit_relaxed_bernoulli(law: Any, x: Tensor) -> Tensor:
    gap = log_odds(law) - x * law.temperature
    return law.temperature.log() + logsigmoid(gap) + logsigmoid(-gap)


def _exp_relaxed_categorical(law: Any, x: Tensor) -> Tensor:
    size, temperature = x.shape[-1], torch.as_tensor(law.temperature).to(x)
    shares = (log_chances(law) - x * temperature).log_softmax(-1).sum(-1)
    return shares + math.lgamma(size) + (size - 1) * temperature.log()


def _low_rank_normal(law: Any, x: Tensor) -> Tensor:
    """With the two squares at the most likely factors, where Woodbury's formula subtracts."""
    scale = unexpand(law.cov_diag, keep=1).sqrt()
    loadings = unexpand(law.cov_factor, keep=2) / scale.unsqueeze(-1)
    gram = loadings.mT @ loadings
    root, standard = cholesky(gram + identity_like(gram)), (x - law.loc) / scale
    inverse = triangular_inverse(root)
    factors = times((inverse.mT @ inverse @ loadings.mT).to(standard), standard)
    rest = standard - times(loadings.to(standard), factors)
    log_volume = root.diagonal(dim1=-2, dim2=-1).log().sum(-1) + (scale.log() + LOG_SQRT_2PI).sum(
        -1
    )
    return -(rest.square().sum(-1) + factors.square().sum(-1)) / 2 - log_volume


_FORMULAS: dict[type[td.Distribution], Formula] = {
    td.Bernoulli: _bernoulli,
    td.Beta: _beta,
    td.Binomial: _binomial,
    td.Categorical: _categorical,
    td.Cauchy: _cauchy,
    td.ContinuousBernoulli: _continuous_bernoulli,
    td.Dirichlet: _dirichlet,
    td.Exponential: _exponential,
    ExpRelaxedCategorical: _exp_relaxed_categorical,
    td.FisherSnedecor: _fisher,
    td.Gamma: lambda law, x: _gamma_terms(law.concentration, law.rate, x),
    td.GeneralizedPareto: _generalized_pareto,
    td.Geometric: _geometric,
    td.HalfCauchy: lambda law, x: _cauchy(law.base_dist, x) + math.log(2),
    td.InverseGamma: _inverse_gamma,
    td.Kumaraswamy: _kumaraswamy,
    LogitRelaxedBernoulli: _logit_relaxed_bernoulli,
    td.LowRankMultivariateNormal: _low_rank_normal,
    td.Multinomial: _multinomial,
    td.NegativeBinomial: _negative_binomial,
    td.OneHotCategorical: _one_hot,
    td.Pareto: _pareto,
    td.Poisson: _poisson,
    td.StudentT: _student_t,
    td.Uniform: lambda law, x: (
        -(law.high - law.low).log().expand(torch.broadcast_shapes(x.shape, law.batch_shape))
    ),
    td.VonMises: _von_mises,
    td.Weibull: _weibull,
    td.Wishart: lambda law, x: with_parameters(law, widen).log_prob(widen(x)),
}
