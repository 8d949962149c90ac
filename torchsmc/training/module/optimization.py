"""The optimizer of a job: options for each part, a schedule, and a moving average of weights."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.swa_utils import get_ema_multi_avg_fn

from torchsmc.training.config.building import ConfigError, build, check_keys
from torchsmc.training.config.schema import Schedule, Updates, require, split


def rate_factor(schedule: Schedule, step: int) -> float:
    """What the learning rates are multiplied by at a step; past the end it stays as it is."""
    if step < schedule.warmup_steps:
        return (step + 1) / (schedule.warmup_steps + 1)
    span = max(1, schedule.steps - schedule.warmup_steps)
    progress = min(1.0, (step - schedule.warmup_steps) / span)
    if schedule.kind == "exponential":
        return schedule.final_factor**progress
    remaining = {
        "constant": 1.0,
        "linear": 1 - progress,
        "cosine": (1 + math.cos(math.pi * progress)) / 2,
    }[schedule.kind]
    return schedule.final_factor + (1 - schedule.final_factor) * remaining


class Optimization:
    """Everything in the ``optimizer`` group, for the named parameters that are trained."""

    def __init__(self, parameters: Mapping[str, nn.Parameter], config: Mapping[str, Any]) -> None:
        self.parameters = dict(parameters)
        self.updates, arguments = split(Updates, config, "optimizer")
        self.optimizer = build(arguments, "optimizer", params=self._groups())
        for prefix, options in self.updates.parts.items():
            check_keys(options, self.optimizer.defaults, f"optimizer.parts.{prefix}")
        self._options = [
            {name: value for name, value in group.items() if name != "params"}
            for group in self.optimizer.param_groups
        ]
        self.average: dict[str, Tensor] = {}

    def _groups(self) -> list[dict[str, Any]]:
        parts = self.updates.parts
        members: dict[str, list[nn.Parameter]] = {prefix: [] for prefix in ("", *parts)}
        for name, parameter in self.parameters.items():
            matches = [prefix for prefix in parts if f"{name}.".startswith(f"{prefix}.")]
            members[max(matches, key=len, default="")].append(parameter)
        for prefix, options in parts.items():
            require(isinstance(options, dict), f"optimizer.parts.{prefix}", options, "like {lr: 1}")
            # A whole part may be frozen or absent in one job of a sweep; a longer name is a typo.
            if not members[prefix] and prefix not in ("model", "proposal", "twist", "objective"):
                raise ConfigError(
                    f"optimizer.parts.{prefix} matches no trained parameter; they are: "
                    + ", ".join(self.parameters)
                )
        return [
            {"params": group, **parts.get(prefix, {})} for prefix, group in members.items() if group
        ]

    def set_rates(self, step: int) -> None:
        """Set each group's options from the config and the step, and so never from a checkpoint."""
        factor = rate_factor(self.updates.schedule, step)
        for group, options in zip(self.optimizer.param_groups, self._options, strict=True):
            group.update(options, lr=options["lr"] * factor)

    def clip(self) -> bool:
        """Clip the gradients, and say whether their norm is finite."""
        limit = self.updates.clip_norm or math.inf
        return bool(nn.utils.clip_grad_norm_(self.parameters.values(), limit).isfinite())

    @torch.no_grad()
    def update_average(self, step: int) -> None:
        """Move the average towards the weights, faster at first so that it forgets their start."""
        if self.updates.average_decay is None:
            self.average = {}
            return
        self.average = {
            name: self.average[name].to(value.device) if self.average else value.detach().clone()
            for name, value in self.parameters.items()
        }
        move = get_ema_multi_avg_fn(min(self.updates.average_decay, (1 + step) / (10 + step)))
        move(list(self.average.values()), list(self.parameters.values()), None)
