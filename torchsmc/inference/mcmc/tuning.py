"""Metropolis-Hastings proposals that tune themselves during warm-up.

With a noisy likelihood a chain rejects often however small its steps are, so steering by the
acceptance rate would shrink them to nothing. The warm-up goes by distance covered instead:

1. Each chain searches along one coordinate at a time, with steps that grow on acceptance and
   shrink on rejection. That finds the posterior and its scales from far away.
2. A Gaussian is fitted again and again to the later half of all chains' past. It shapes random
   walks of several sizes and an independent Student-t proposal, and each of these moves is chosen
   the more often the further it has carried the chains.

After warm-up the fit and the choice of moves are fixed.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc.core.distributions.gaussian import cholesky
from torchsmc.inference.common.priors import ParameterSpace

# Shares of the warm-up: up to the first all moves are along a coordinate, up to the second some.
_SEARCH_ONLY, _SEARCH_TOO = 0.2, 0.55
_GROWTH, _SHRINKAGE, _SMALLEST_STEP = 3.0, 0.4, 1e-10
_REFIT_EVERY, _MEMORY = 10, 0.9
# Move 0 is the independent one. The walks' sizes are multiples of the best for a Gaussian target.
_WALK_SIZES = (0.0, 2.0, 1.0, 0.4, 0.1)
_LEAST_CHANCES = (0.04, 0.02, 0.1, 0.02, 0.02)
_DEGREES_OF_FREEDOM = 6

Tuning = dict[str, Tensor]


class Move(NamedTuple):
    """One proposal for each chain."""

    position: Tensor  # [C, D]
    log_correction: Tensor  # [C], log q(current | proposed) − log q(proposed | current)
    kind: Tensor | None  # [C]; None for a move along a coordinate


def first_tuning(space: ParameterSpace, num_chains: int, num_warmup: int) -> Tuning:
    """What is known before the first of `num_warmup` moves: the prior's place and spread."""
    draws = space.prior_positions(256)
    low, middle, high = draws.quantile(draws.new_tensor([0.16, 0.5, 0.84]), dim=0)
    spread = ((high - low) / 2).where(high > low, 1.0)
    return {
        "spread": spread,
        "steps": spread.repeat(num_chains, 1) / 2,
        "past": spread.new_zeros(num_chains, num_warmup, space.size),
        "mean": middle,
        "root": spread.diag(),
        "distances": spread.new_ones(len(_WALK_SIZES)) / 100,
        "tries": spread.new_ones(len(_WALK_SIZES)),
    }


def propose(tuning: Tuning, position: Tensor, count: int) -> Move:
    """The proposals of move number `count`, from `position [C, D]`."""
    num_chains, size = position.shape
    axis = _search_axis(tuning, count)
    if axis is not None:
        jumps = torch.randn_like(position) * tuning["steps"]
        along = torch.arange(size, device=position.device) == axis
        return Move(position + jumps * along, position.new_zeros(num_chains), None)

    merit = (tuning["distances"] / tuning["tries"]).square() + 1e-30
    least = position.new_tensor(_LEAST_CHANCES)
    chances = least + (1 - least.sum()) * merit / merit.sum()
    kind = torch.multinomial(chances, num_chains, replacement=True)
    jumps = torch.randn_like(position) @ tuning["root"].T
    walked = position + 2.4 / math.sqrt(size) * position.new_tensor(_WALK_SIZES)[kind, None] * jumps
    chi = position.new_empty(num_chains, _DEGREES_OF_FREEDOM).normal_().square().mean(1).sqrt()
    fresh = tuning["mean"] + jumps / chi[:, None]
    correction = _log_student(tuning, position) - _log_student(tuning, fresh)
    return Move(fresh.where(kind[:, None] == 0, walked), correction.where(kind == 0, 0), kind)


def adapt(
    tuning: Tuning, before: Tensor, move: Move, chance: Tensor, accepted: Tensor, count: int
) -> Tuning:
    """The tuning once `move` from `before`, which had the given `chance [C]`, has been decided."""
    num_warmup = tuning["past"].shape[1]
    if count >= num_warmup:
        return tuning
    tuning = dict(tuning)
    # In place, but nothing reads this entry before the move is complete.
    tuning["past"][:, count] = move.position.where(accepted[:, None], before)
    if move.kind is None:
        axis, steps = _search_axis(tuning, count), tuning["steps"].clone()
        steps[:, axis] *= torch.where(accepted, _GROWTH, _SHRINKAGE)
        # Under noise the steps shrink for no fault of theirs, so the scan starts over.
        tuning["steps"] = steps.where(steps > _SMALLEST_STEP * tuning["spread"], tuning["spread"])
    else:
        distance = _squared_length(tuning, move.position - before).clamp(max=8 * before.shape[1])
        tuning["distances"] = tuning["distances"].index_add(0, move.kind, chance * distance)
        tuning["tries"] = tuning["tries"].index_add(0, move.kind, torch.ones_like(chance))
    done = count + 1
    if done % _REFIT_EVERY == 0 or done in (num_warmup, math.ceil(_SEARCH_ONLY * num_warmup)):
        tuning |= _fit(tuning["past"][:, done // 2 : done], tuning["steps"])
        tuning |= {name: tuning[name] * _MEMORY + 1e-9 for name in ("distances", "tries")}
    return tuning


def _search_axis(tuning: Tuning, count: int) -> int | None:
    _, num_warmup, size = tuning["past"].shape
    if count < _SEARCH_ONLY * num_warmup:
        return count % size
    return count // 3 % size if count < _SEARCH_TOO * num_warmup and count % 3 == 0 else None


def _fit(past: Tensor, steps: Tensor) -> Tuning:
    size, mean = past.shape[2], past.mean((0, 1))
    centred = (past - mean).flatten(0, 1)
    covariance = centred.T @ centred / len(centred)
    moved = (past[:, 1:] != past[:, :-1]).any(2).sum()
    varies = past.amax((0, 1)) > past.amin((0, 1))
    variances = covariance.diagonal().where(varies, steps.mean(0).square())
    # Few distinct points make up correlations, and may span too few directions.
    doubt = (size / (moved + size)).square().clamp(min=1e-9)
    covariance = (1 - doubt) * (covariance - covariance.diagonal().diag()) + variances.diag()
    return {"mean": mean, "root": cholesky(covariance)}


def _squared_length(tuning: Tuning, vectors: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(tuning["root"], vectors.T, upper=False).square().sum(0)


def _log_student(tuning: Tuning, position: Tensor) -> Tensor:
    squared = _squared_length(tuning, position - tuning["mean"])
    return -(_DEGREES_OF_FREEDOM + position.shape[1]) / 2 * (squared / _DEGREES_OF_FREEDOM).log1p()
