"""The LightningModule: one step of an objective, which no non-finite number gets past."""

from collections.abc import Mapping
from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor, nn

from torchsmc import SMC, NumericalError
from torchsmc.core.base.tree import within
from torchsmc.training.config.building import ConfigError, describe
from torchsmc.training.config.seeding import derive_seed
from torchsmc.training.module.optimization import Optimization

NUMERICAL_ERRORS = (NumericalError, FloatingPointError, torch.linalg.LinAlgError)

_TOTALS = ("batches", "loss", "sequences", "steps", "log_z", "ess", "resampled")


class SMCModule(LightningModule):
    """Trains the parameters that ``objective.trainable(smc)`` names, and freezes the others.

    Args:
        smc: The layer.
        objective: Called as ``objective(smc, y, lengths=, inputs=)``.
        optimizer: The ``optimizer`` group of the config.
        seed: The noise of a step follows from this, the rank and the step.
        log_every_steps: How many steps, of all ranks, go into one logged point.
        log_scale: ``[*observation]``. If the batches are standardized, the logarithm of what they
            were divided by, so that the bound is logged in the data's units.
    """

    def __init__(
        self,
        smc: SMC,
        objective: nn.Module,
        *,
        optimizer: Mapping[str, Any],
        seed: int,
        log_every_steps: int,
        log_scale: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.smc, self.objective = smc, objective
        self.seed, self.log_every_steps, self.log_scale = seed, log_every_steps, log_scale
        chosen = set(objective.trainable(smc))  # type: ignore[operator]
        for parameter in self.parameters():
            parameter.requires_grad_(parameter.requires_grad and parameter in chosen)
        trained = {
            name.removeprefix("smc."): parameter
            for name, parameter in self.named_parameters()
            if parameter.requires_grad
        }
        if not trained:
            raise ConfigError(
                "there is nothing to train: choose a proposal with parameters, or a model with "
                "parameters and learn_model=true"
            )
        self.optimization = Optimization(trained, optimizer)
        self.skipped_steps = 0
        self.skipped_in_a_row = 0
        self.latest: dict[str, float] = {}
        self._fault: str | None = None
        self._buffers_before: list[Tensor] = []
        self._totals = torch.zeros(len(_TOTALS), dtype=torch.float64)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.optimization.optimizer

    def run_objective(self, batch: Mapping[str, Any], step: int) -> Any:
        """The objective's output for a batch at a step."""
        if hasattr(self.objective, "set_step"):
            self.objective.set_step(step)  # type: ignore[operator]
        return self.objective(
            self.smc, batch["y"], lengths=batch["lengths"], inputs=batch["inputs"]
        )

    def training_step(self, batch: Mapping[str, Any], batch_idx: int) -> Tensor:
        torch.manual_seed(derive_seed(self.seed, "noise", self.global_rank, self.global_step))
        self.optimization.set_rates(self.global_step)
        self._buffers_before = [buffer.clone() for buffer in self.buffers()]
        try:
            output = self.run_objective(batch, self.global_step)
            finite = bool(output.loss.isfinite())
            self._fault = None if finite else f"the loss is {float(output.loss.detach())}"
        except NUMERICAL_ERRORS as error:
            self._fault = describe(error)
        if self._fault is not None:
            # A NaN gradient reaches every rank, so that all of them skip this step together.
            return (
                torch.stack([p.sum() for p in self.optimization.parameters.values()]).sum()
                * torch.nan
            )
        self._add_to_totals(output, batch)
        return output.loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if self.optimization.clip():
            self.skipped_in_a_row = 0
            return
        optimizer.zero_grad(set_to_none=True)  # An optimizer leaves alone what has no gradient.
        for buffer, before in zip(self.buffers(), self._buffers_before, strict=True):
            buffer.copy_(before)
        self.skipped_steps += 1
        self.skipped_in_a_row += 1
        limit = min(self.optimization.updates.max_skipped_steps, self.trainer.max_steps)
        if self.skipped_in_a_row >= limit:
            raise FloatingPointError(
                f"training stopped at step {self.global_step + 1} after {self.skipped_in_a_row} "
                f"non-finite steps in a row: {self._fault or 'the gradient is not finite'}. "
                "None of them changed the weights. Try a lower optimizer.lr, or dtype=float64"
            )

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        step = self.global_step
        super().optimizer_step(*args, **kwargs)
        if not self.skipped_in_a_row:
            self.optimization.update_average(step)

    def on_train_batch_end(self, *args: Any) -> None:
        if (
            self.global_step % self.log_every_steps == 0
            or self.global_step == self.trainer.max_steps
        ):
            self.latest = self._take_means()
            if self.logger is not None:
                self.logger.log_metrics(self.latest, step=self.global_step)

    @torch.no_grad()
    def _add_to_totals(self, output: Any, batch: Mapping[str, Any]) -> None:
        values = [1.0, float(output.loss)]
        result = output.result
        if result is not None:
            real = within(result.lengths, result.ess.shape[1])
            log_z = float(result.log_z.sum())
            if self.log_scale is not None:
                # The objective may have swept each sequence several times, or simulated ones.
                present = ~batch["y"].isnan() * self.log_scale.to(self.device)
                log_z -= float(present.sum()) * len(real) / len(present)
            values += [len(real), float(real.sum()), log_z]
            values += [float(result.ess[real].sum()), float(result.resampled[real].sum())]
        self._totals[: len(values)] += torch.tensor(values, dtype=torch.float64)

    def _take_means(self) -> dict[str, float]:
        """Ratios of totals over steps and ranks, which hold whatever the batches' sizes were."""
        summed = self.trainer.strategy.reduce(self._totals.to(self.device), reduce_op="sum")
        total = dict(zip(_TOTALS, summed.tolist(), strict=True))
        self._totals = torch.zeros_like(self._totals)
        ratios = {
            "train/loss": ("loss", "batches"),
            "train/bound": ("log_z", "sequences"),
            "train/bound_per_step": ("log_z", "steps"),
            "train/ess": ("ess", "steps"),
            "train/resampling_rate": ("resampled", "steps"),
        }
        means = {tag: total[a] / total[b] for tag, (a, b) in ratios.items() if total[b]}
        means["train/skipped_steps"] = self.skipped_steps
        means["train/learning_rate"] = self.optimization.optimizer.param_groups[0]["lr"]
        return means

    def kept_weights(self) -> dict[str, Tensor]:
        """A copy of the layer's weights, averaged if the config asks for it."""
        weights = {**self.smc.state_dict()}
        averages = {
            id(self.optimization.parameters[name]): value
            for name, value in self.optimization.average.items()
        }
        # By identity, since a parameter that two parts share has two names.
        for name, parameter in self.smc.named_parameters(remove_duplicate=False):
            weights[name] = averages.get(id(parameter), weights[name])
        return {name: value.detach().cpu().clone() for name, value in weights.items()}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["average"] = self.optimization.average
        checkpoint["skipped_steps"] = self.skipped_steps

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.optimization.average = checkpoint["average"]
        self.skipped_steps = checkpoint["skipped_steps"]
