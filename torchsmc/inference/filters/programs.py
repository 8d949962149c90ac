"""Probabilistic programs: Python functions that draw values and condition on observations.

A running function cannot be copied, so a particle is the list of values that it has drawn. To
extend it, the program runs again, is handed those values, and is stopped at its next observation.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsmc.core.distributions.densities import log_density
from torchsmc.core.distributions.parameters import invalid
from torchsmc.core.interface.step import Step
from torchsmc.core.interface.targets import FeynmanKac
from torchsmc.core.stepping.checks import NumericalError
from torchsmc.core.sweeping.sweep import sweep
from torchsmc.inference.common.progress import Reached, drive


@dataclass(frozen=True)
class ProgramResult:
    """Weighted runs of a probabilistic program.

    Attributes:
        log_z: `()`. Its exponential is unbiased for the probability of all the observations.
        values: What each of the N runs returned; None for one that has not reached its end.
        log_weights: `[N]`, normalized.
        interrupted: Whether Ctrl-C stopped it. If so, `log_z` covers the observations reached.

    Example:
        >>> program_smc(lambda sample, observe: 3, num_particles=2).values
        (3, 3)
    """

    log_z: Tensor
    values: tuple[Any, ...]
    log_weights: Tensor
    interrupted: bool

    def mean(self, function: Callable[[Any], Any] | None = None) -> Tensor:
        """The estimate of E[function(value)], by default of the returned value itself."""
        if self.interrupted or self.log_z == -math.inf:
            raise ValueError("There is no mean: the runs were interrupted, or all impossible.")
        weights = self.log_weights.exp()
        terms = [
            weight * torch.as_tensor(value if function is None else function(value))
            for weight, value in zip(weights, self.values, strict=True)
            if weight > 0
        ]
        return torch.stack(terms).sum(0)


@torch.no_grad()
def program_smc(
    program: Callable[[Callable[..., Tensor], Callable[..., None]], Any],
    *,
    num_particles: int,
    ess_threshold: float = 1.0,
    progress: bool = True,
) -> ProgramResult:
    """The posterior of what `program(sample, observe)` returns, resampling at each observation.

    `sample(distribution, proposal=None)` gives a draw, and `observe(distribution, value)` weighs
    the run by that density. The program is plain Python for one particle: it may branch, loop and
    recurse on its draws, and runs may make different numbers of observations. It must take all its
    randomness from `sample` and leave no side effects, since it is run again for each observation.

    Example:
        >>> import torch
        >>> from torch.distributions import Bernoulli, Normal
        >>> def tosses(sample, observe):
        ...     count = 1
        ...     while sample(Bernoulli(0.5)):
        ...         count += 1
        ...     observe(Normal(count, 0.1), 3.0)
        ...     return count
        >>> program_smc(tosses, num_particles=200).mean().round()
        tensor(3.)
    """
    targets = _Program(program)
    step = partial(sweep, targets, num_particles=num_particles, ess_threshold=ess_threshold)

    def observations() -> Iterator[Reached[ProgramResult]]:
        state, log_z = None, torch.zeros(())
        while not all(run.has_ended for run in targets.runs):
            out = step(num_steps=1, state=state)
            state, log_z = out.state, log_z + out.log_z[0]
            values = tuple(run.value for run in targets.runs)
            unfinished = not all(run.has_ended for run in targets.runs)
            yield Reached(
                ProgramResult(log_z, values, out.log_weights[0], unfinished), int(state.t)
            )

    stopped = "after {done} steps"
    return drive("program_smc", observations(), total=None, shown=progress, if_stopped=stopped)[
        0
    ].value


class _Run(NamedTuple):
    """One particle."""

    draws: tuple[Tensor, ...] = ()
    num_observed: int = 0
    last_log_density: float = 0.0  # of the latest observation, which a replay must reproduce
    has_ended: bool = False
    value: Any = None


class _Pause(BaseException):
    """Stops a program. It is no `Exception`, so that the program's own handlers let it pass."""


class _Program(FeynmanKac):
    """Step t targets the runs up to observation t. A particle is an index into `runs`."""

    def __init__(self, program: Callable[..., Any]) -> None:
        super().__init__()
        self.program = program
        self.runs = [_Run()]

    def start(self, step: Step) -> tuple[Tensor, Tensor]:
        return self.extend(step.t.new_zeros(step.shape), step)

    def extend(self, indices: Tensor, step: Step) -> tuple[Tensor, Tensor]:
        extended = [_Replay(self.runs[i]).extend(self.program) for i in indices[0].tolist()]
        self.runs = [run for run, _ in extended]
        gains = torch.tensor([[gain for _, gain in extended]], dtype=step.dtype)
        return torch.arange(len(extended))[None], gains


class _Replay:
    """One pass through the program, from its start to one observation past `run`."""

    def __init__(self, run: _Run) -> None:
        self.run, self.draws = run, list(run.draws)
        self.num_drawn = self.num_observed = 0
        self.gain = self.log_density = 0.0

    def extend(self, program: Callable[..., Any]) -> tuple[_Run, float]:
        if self.run.has_ended:
            return self.run, 0.0
        try:
            value, has_ended = program(self.sample, self.observe), True
        except _Pause:
            # An impossible run goes no further, since the program may not be defined there.
            value, has_ended = None, self.gain == -math.inf
        self._require(self.num_observed >= self.run.num_observed)
        run = _Run(tuple(self.draws), self.num_observed, self.log_density, has_ended, value)
        return run, self.gain

    def sample(self, distribution: Distribution, proposal: Distribution | None = None) -> Tensor:
        if self.num_drawn == len(self.draws):
            self._require(self.num_observed == self.run.num_observed)
            self.draws.append(self._draw(distribution, proposal))
        self.num_drawn += 1
        return self.draws[self.num_drawn - 1].clone()  # The program may change it in place.

    def observe(self, distribution: Distribution, value: Any) -> None:
        self.num_observed += 1
        if self.num_observed < self.run.num_observed:
            return
        found = self._log_density(distribution, value, f"observation {self.num_observed - 1}")
        if self.num_observed == self.run.num_observed:
            same = math.isclose(found, self.run.last_log_density, rel_tol=1e-5, abs_tol=1e-6)
            self._require(same and self.num_drawn == len(self.draws))
            return
        self.gain, self.log_density = self.gain + found, found
        raise _Pause

    def _draw(self, distribution: Distribution, proposal: Distribution | None) -> Tensor:
        source = _checked(distribution if proposal is None else proposal)
        site, flags = f"draw {self.num_drawn}", invalid(source)
        if (flags is not None and flags.any()) or (value := source.sample()).isnan().any():
            raise NumericalError(f"The program's {site} has NaN or out-of-range parameters.")
        if proposal is not None:
            self.gain += self._log_density(distribution, value, site)
            self.gain -= self._log_density(proposal, value, site)
            if self.gain == -math.inf:
                raise _Pause
        return value

    def _log_density(self, distribution: Distribution, value: Any, site: str) -> float:
        shape = _checked(distribution).batch_shape + distribution.event_shape
        value = torch.as_tensor(value)
        if value.shape[max(value.dim() - len(shape), 0) :] != shape:
            raise ValueError(
                f"The program's {site} has the shape {tuple(value.shape)}, "
                f"which must end in that of its distribution, {tuple(shape)}."
            )
        found = float(log_density(distribution, value).sum())
        if not found < math.inf:
            raise NumericalError(f"The program's {site} has a log density of {found}.")
        return found

    def _require(self, repeats: bool) -> None:
        if not repeats:
            raise ValueError(
                "The program went another way when it was handed the same draws again. It must "
                "take all its randomness from sample, and keep nothing between runs."
            )


def _checked(distribution: Any) -> Distribution:
    if not isinstance(distribution, Distribution):
        raise TypeError(
            f"sample and observe take a distribution first, not a {type(distribution).__name__}."
        )
    return distribution
