"""What the losses of a twist share: they run beside another objective, and never mix with it."""

import copy

from torch import nn

from torchsmc.core.filtering.batch import Batch
from torchsmc.core.filtering.layer import SMC
from torchsmc.objectives.base import Loss, Objective, guide_parameters, only_through
from torchsmc.objectives.vsmc import VSMC


class TwistObjective(Objective):
    """The sum of `twist_loss`, which reaches only the twist, and `objective`, which never does."""

    def __init__(self, objective: Objective | None = None) -> None:
        if not isinstance(objective, Objective | None):
            raise TypeError(
                f"objective must be an Objective such as VSMC(), not {type(objective).__name__}."
            )
        super().__init__(learn_model=objective is not None and objective.learn_model)
        if isinstance(objective, VSMC):
            objective = copy.copy(objective)
            objective.learn_twist = False
        self.objective = objective

    def twist_loss(self, smc: SMC, batch: Batch) -> Loss:
        """The twist's own loss."""
        raise NotImplementedError

    def evaluate(self, smc: SMC, batch: Batch) -> Loss:
        own, others = self._twist_parameters(smc), self._other_parameters(smc)
        twist = self.twist_loss(smc, batch)
        loss = only_through(twist.loss, own)
        if self.objective is None or not others:
            return Loss(loss, twist.result)
        rest = self.objective.evaluate(smc, batch)
        return Loss(loss + only_through(rest.loss, others), rest.result or twist.result)

    def trainable(self, smc: SMC) -> list[nn.Parameter]:
        return list(dict.fromkeys([*self._other_parameters(smc), *self._twist_parameters(smc)]))

    def set_step(self, step: int) -> None:
        """Tell the other objective which step of training this is, if it asks."""
        if hasattr(self.objective, "set_step"):
            self.objective.set_step(step)  # type: ignore[union-attr, operator]

    def _twist_parameters(self, smc: SMC) -> list[nn.Parameter]:
        parameters = guide_parameters(smc, smc.twist)
        if not parameters:
            found = "no twist" if smc.twist is None else f"a {type(smc.twist).__name__}, with none"
            raise ValueError(
                f"{type(self).__name__} trains a twist's parameters, but the layer has {found}."
            )
        return parameters

    def _other_parameters(self, smc: SMC) -> list[nn.Parameter]:
        if self.objective is None:
            return []
        twist, proposal = (set(guide_parameters(smc, part)) for part in (smc.twist, smc.proposal))
        return [p for p in self.objective.trainable(smc) if p in proposal or p not in twist]
