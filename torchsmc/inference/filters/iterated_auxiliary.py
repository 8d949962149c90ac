"""Iterated auxiliary SMC (Guarniero, Johansen and Lee, 2017)."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchsmc.core.base.tree import Tree, choose
from torchsmc.core.filtering.batch import Batch, make_batch
from torchsmc.core.filtering.layer import SMC, lay_out
from torchsmc.core.filtering.model import SequenceModel
from torchsmc.core.interface.resampling import Resampler
from torchsmc.core.interface.result import Result
from torchsmc.core.stepping.settings import positive_int
from torchsmc.inference.common.progress import Reached, drive
from torchsmc.inference.filters.twist_fitting import FittingFilter, fit_potentials
from torchsmc.proposals.learned.tied import TiedProposal
from torchsmc.twists.per_step import FittedTwist


@dataclass(frozen=True)
class IteratedAuxiliary:
    """What `iterated_auxiliary_smc` returns.

    Attributes:
        log_z: `[B]`, from a fresh sweep after the fitting has stopped, so Ẑ is unbiased.
        result: That sweep, with history.
        smc: The fitted layer. It serves the same sequences again, or many copies of a single one.
        log_z_iterations: `[iterations, B]`, the estimates on the way. The first is untwisted.
        converged: `[B]`, whether the stopping rule was met.
        interrupted: Whether Ctrl-C cut the fitting short.

    Example:
        >>> import torch, torchsmc
        >>> model, y = torchsmc.models.LinearGaussian(), torch.ones(1, 3, 1)
        >>> fit = torchsmc.inference.iterated_auxiliary_smc(model, y, num_particles=16)
        >>> fit.converged, fit.smc(y.expand(8, -1, -1)).log_z.shape
        (tensor([True]), torch.Size([8]))
    """

    log_z: Tensor
    result: Result
    smc: SMC
    log_z_iterations: Tensor
    converged: Tensor
    interrupted: bool


@torch.inference_mode(False)  # The fit differentiates the model with respect to its states.
@torch.no_grad()
def iterated_auxiliary_smc(
    model: SequenceModel,
    y: Tree,
    *,
    num_particles: int,
    lengths: Tensor | None = None,
    inputs: Tree = None,
    mask: Tree = None,
    static: Tree = None,
    diagonal: bool = False,
    window: int = 5,
    tolerance: float = 0.5,
    max_iterations: int = 30,
    max_particles: int | None = None,
    resampler: str | Resampler = "systematic",
    ess_threshold: float = 0.5,
    progress: bool = True,
) -> IteratedAuxiliary:
    """Estimate log Z by fitting a quadratic twist and its proposal to each sequence of `y`.

    Starting from the bootstrap filter, it sweeps and then refits, from t = T down to 1,

        log ψ̄ₜ(xₜ, past) ≈ log g(yₜ | xₜ, past) + log E_f[ψ̄ₜ₊₁]

    The model's priors must be Gaussian, or have Gaussian parts. ψ̄ is quadratic in the state and,
    for a `SequenceModel`, in the memory too. The arguments not listed here are those of `SMC`.

    Args:
        diagonal: Fit no products of different coordinates. A full fit wants N well over the
            number of coordinates, and is exact for a linear Gaussian model.
        window, tolerance: A sequence stops when its last `window + 1` twisted estimates Ẑ have a
            standard deviation under `tolerance` times their mean. If they neither do that nor
            rise steadily, N doubles for the whole batch.
        max_iterations: The most sweeps before the last. Reaching it gives a warning.
        max_particles: N never doubles past this. None is 8 × `num_particles`.

    Example:
        >>> import torch, torchsmc
        >>> model = torchsmc.models.RunningExample().double()
        >>> _, y = model.simulate(2, 5)
        >>> fit = torchsmc.inference.iterated_auxiliary_smc(model, y, num_particles=32)
        >>> torch.allclose(fit.log_z, model.exact_log_z(y))
        True
    """
    smc = SMC(model, num_particles=num_particles, resampler=resampler, ess_threshold=ess_threshold)
    rule = StoppingRule(window, tolerance, num_particles, max_particles)
    batch = make_batch(model, y, lengths=lengths, inputs=inputs, mask=mask, static=static)
    sweep = partial(lay_out, smc, batch, FittingFilter)

    def iterations() -> Iterator[Reached[Tensor]]:
        converged = torch.zeros_like(batch.lengths, dtype=torch.bool)
        for done in range(1, positive_int(max_iterations, "max_iterations") + 1):
            result = sweep().run(history=True)
            rule.estimates.append(result.log_z)
            converged = converged | rule.settled()
            yield Reached(converged, done)
            if converged.all():
                return
            _refit(smc, result, batch, converged, diagonal)
            smc.num_particles = rule.next_size(converged)

    name, noisy = "Iterated auxiliary SMC", "Ẑ is unbiased, but it may be very noisy"
    stopped = f"after {{done}} iterations. {noisy}"
    last, interrupted = drive(name, iterations(), total=None, shown=progress, if_stopped=stopped)
    if not interrupted and not last.value.all():
        warnings.warn(
            f"{name} stopped after {last.done} iterations, before Ẑ had settled for "
            f"{int((~last.value).sum())} of {len(last.value)} sequences. {noisy}.",
            stacklevel=4,
        )
    result, estimates = sweep().run(history=True), torch.stack(rule.estimates)
    return IteratedAuxiliary(result.log_z, result, smc, estimates, last.value, interrupted)


class StoppingRule:
    """Judges the latest estimates of log Z `[B]`, once the window is past the untwisted one."""

    def __init__(self, window: int, tolerance: float, size: int, largest: int | None) -> None:
        self.window = positive_int(window, "window")
        if not tolerance > 0:
            raise ValueError(f"tolerance must be positive, not {tolerance!r}.")
        if size < 2:
            raise ValueError("A twist is fitted to particles, so num_particles must be over 1.")
        self.tolerance, self.size = tolerance, size
        self.largest = 8 * size if largest is None else positive_int(largest, "max_particles")
        self.estimates: list[Tensor] = []
        self._size_since = 1

    def settled(self) -> Tensor:
        """`[B]`: whether the coefficient of variation of Ẑ is under the tolerance."""
        if len(self.estimates) <= self.window + 1:
            return torch.zeros_like(self.estimates[0], dtype=torch.bool)
        latest = self._latest()
        z = (latest - latest.amax(0)).exp()
        return z.std(0) < self.tolerance * z.mean(0)

    def next_size(self, converged: Tensor) -> int:
        """N, doubled if a whole window at this N has failed to rise for an unsettled sequence."""
        if len(self.estimates) - self._size_since > self.window and 2 * self.size <= self.largest:
            rising = (self._latest().diff(dim=0) > 0).all(0)
            if not (rising | converged).all():
                self.size, self._size_since = 2 * self.size, len(self.estimates)
        return self.size

    def _latest(self) -> Tensor:
        return torch.stack(self.estimates[-self.window - 1 :])


def _refit(smc: SMC, result: Result, batch: Batch, keep: Tensor, diagonal: bool) -> None:
    """Give the layer new potentials, but for the sequences to `keep`."""
    table = fit_potentials(result, batch, diagonal=diagonal)
    if isinstance(smc.twist, FittedTwist):
        table = choose(keep, smc.twist.table(), table)
    smc.twist, smc.proposal = FittedTwist(table), TiedProposal()
