"""Lower bounds on the log likelihood."""

import copy

from torch import nn

from torchsmc.core.base.tree import tree_map
from torchsmc.core.filtering.batch import Batch
from torchsmc.core.filtering.layer import SMC, settings_of
from torchsmc.core.gradients.rule import StopGradient
from torchsmc.objectives.base import Loss, Objective, guide_parameters, per_observed_step
from torchsmc.objectives.twist_checks import warn_unless_twist_learns

BOUNDS = ("vsmc", "iwae", "elbo")


class VSMC(Objective):
    """Variational SMC, also known as FIVO: maximize E[log Ẑ] ≤ log p(y).

    Args:
        bound: "vsmc" runs the layer as it is set. "iwae" never resamples. "elbo" averages the
            log weights of N separate particles, so its `result` holds N copies of the batch.
        learn_model: Train the model along with the proposal.
        learn_twist: Train the layer's twist through the bound too. That needs a `TiedProposal` or
            `gradient="score"`, and warns otherwise.

    The layer's `gradient` decides how resampling and discrete draws are differentiated.

    Example:
        >>> import torch, torchsmc
        >>> model = torchsmc.models.NonlinearBenchmark()
        >>> proposal = torchsmc.proposals.AmortizedProposal(1, 1)
        >>> smc = torchsmc.SMC(model, proposal=proposal, num_particles=8)
        >>> objective = torchsmc.objectives.VSMC(bound="iwae")
        >>> optimizer = torch.optim.Adam(objective.trainable(smc))
        >>> objective(smc, model.simulate(4, 10)[1]).loss.backward()
        >>> optimizer.step()
    """

    def __init__(
        self, *, bound: str = "vsmc", learn_model: bool = False, learn_twist: bool = True
    ) -> None:
        super().__init__(learn_model=learn_model)
        if bound not in BOUNDS:
            raise ValueError(f"Unknown bound {bound!r}. Give one of {', '.join(BOUNDS)}.")
        self.bound = bound
        self.learn_twist = learn_twist

    def evaluate(self, smc: SMC, batch: Batch) -> Loss:
        self._check(smc)
        data = {"y": batch.y, "lengths": batch.lengths, "inputs": batch.inputs, "mask": batch.mask}
        if batch.static is not None:
            data["static"] = batch.static
        layer, copies = smc, 1
        if self.bound != "vsmc":
            layer = copy.copy(smc)  # the same parts under other settings
            layer.ess_threshold = 0
        if self.bound == "elbo":
            layer.num_particles, copies = 1, smc.num_particles
            data = tree_map(lambda leaf: leaf.repeat_interleave(copies, 0), data)
        result = layer(**data)
        return Loss(per_observed_step(-result.log_z.sum() / copies, batch), result)

    def trainable(self, smc: SMC) -> list[nn.Parameter]:
        self._check(smc)
        if not self.learn_twist:
            return super().trainable(smc)
        warn_unless_twist_learns(smc)
        twist = guide_parameters(smc, smc.twist)
        return list(dict.fromkeys([*super().trainable(smc), *twist]))

    def _check(self, smc: SMC) -> None:
        if self.bound == "elbo" and isinstance(settings_of(smc).gradient, StopGradient):
            raise ValueError(
                "gradient='stop_gradient' relies on weighing many particles, so it gives no "
                "gradient of the ELBO. Use gradient='pathwise', or 'score' for discrete states."
            )
