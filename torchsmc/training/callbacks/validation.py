"""Scoring the weights on the parts of the data, and keeping the best of them."""

import dataclasses
import math
import warnings
from collections.abc import Mapping
from typing import Any

from pytorch_lightning import Callback, Trainer

from torchsmc import SMC
from torchsmc.training.config.building import describe
from torchsmc.training.config.layers import build_layer, variant
from torchsmc.training.config.seeding import derive_seed
from torchsmc.training.module.scoring import Score, evaluate, exact_log_z
from torchsmc.training.module.smc_module import NUMERICAL_ERRORS, SMCModule
from torchsmc.training.runs.checkpoints import write_checkpoint
from torchsmc.training.runs.folder import RunFolder
from torchsmc.training.runs.preparation import Prepared
from torchsmc.training.runs.standardized import in_data_units


class Scorer:
    """Scores weights in a copy of the layer, which is eager and works in the data's units."""

    def __init__(self, prepared: Prepared) -> None:
        self.parts, self.window = prepared.parts, prepared.data.window
        self.settings, self.seed = prepared.settings.evaluation, prepared.settings.seed
        self.copy = build_layer(prepared.config, allow=None)
        self.layer = in_data_units(self.copy, prepared.standardizer)

    def layer_for(self, part: str) -> SMC:
        """The layer with the settings that the config gives for a part."""
        scoring = getattr(self.settings, part)
        return variant(self.layer, num_particles=scoring.num_particles, bootstrap=scoring.bootstrap)

    def metrics(self, part: str, *, final: bool = False) -> dict[str, float]:
        """The layer's figures on a part.

        The noise is always the same, so that weights compare well. The ``final`` figures have
        fresh noise, which did not choose those weights, and a standard error.
        """
        layer = self.layer_for(part)
        score = self._score(layer, part, final=final, min_repeats=2 if final else 1)
        values = dataclasses.asdict(score)
        error = values.pop("standard_error")
        if final:
            values |= {"log_z_standard_error": error, "num_particles": layer.num_particles}
        return {f"{part}/{name}": value for name, value in values.items()}

    def references(self, part: str, *, bootstrap: bool, final: bool = False) -> dict[str, float]:
        """What depends on the model alone: its exact log Z if it has one, and the bootstrap's."""
        exact = exact_log_z(self.layer.model, self.parts[part], max_length=self._length(final))
        values = {} if exact is None else {f"{part}/exact_log_z": exact}
        layer = self.layer_for(part)
        if bootstrap and (layer.proposal is not None or layer.twist is not None):
            score = self._score(variant(layer, bootstrap=True), part, final=final, min_repeats=1)
            values[f"{part}/bootstrap_log_z"] = score.log_z
        return values

    def final_metrics(self, part: str) -> dict[str, float]:
        """All that ``metrics.json`` holds of a part."""
        values = self.metrics(part, final=True) | self.references(part, bootstrap=True, final=True)
        values.setdefault(f"{part}/bootstrap_log_z", values[f"{part}/log_z"])
        return values

    def _length(self, final: bool) -> int:
        """Validation cuts as training does: many short sweeps in a batch beat one long sweep."""
        longest = self.settings.max_length
        return longest if final else min(longest, self.window or longest)

    def _score(self, layer: SMC, part: str, *, final: bool, min_repeats: int) -> Score:
        return evaluate(
            layer,
            self.parts[part],
            min_sweeps=self.settings.min_sweeps,
            min_repeats=min_repeats,
            max_length=self._length(final),
            seed=derive_seed(self.seed, "final" if final else "validation"),
        )


class Validation(Callback):
    """Validates on rank 0, and writes ``best.ckpt``. With no validation part, the latest is best.

    The best weights are part of ``last.ckpt`` too, so the two files cannot disagree after a kill.
    """

    def __init__(self, scorer: Scorer, folder: RunFolder, description: Mapping[str, Any]) -> None:
        self.scorer, self.folder, self.description = scorer, folder, description
        self.best: dict[str, Any] | None = None
        self.latest: dict[str, float] = {}
        self._references: dict[str, float] | None = None
        self._written: dict[str, Any] | None = None

    def is_due(self, step: int) -> bool:
        """Whether ``step`` is one of the regular validation steps."""
        return step % self.scorer.settings.every_steps == 0

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        # It stays there for the final scores, when Lightning has taken the module back to the CPU.
        self.scorer.layer.to(trainer.strategy.root_device)

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *args: Any) -> None:
        if trainer.is_global_zero and self.is_due(trainer.global_step):
            self.best = self._better(trainer, pl_module)

    def _better(self, trainer: Trainer, module: SMCModule) -> dict[str, Any] | None:
        if "val" not in self.scorer.parts:
            return None
        if self.best is not None and self.best["score"] is None:
            self.scorer.copy.load_state_dict(self.best["weights"])
            self.best["score"] = self.scorer.metrics("val")["val/log_z"]
        weights = module.kept_weights()
        self.scorer.copy.load_state_dict(weights)
        try:
            # A frozen model's references are worked out once, so the bootstrap's is cheap too.
            frozen = not any(p.requires_grad for p in module.smc.model.parameters())
            if self._references is None or not frozen:
                self._references = self.scorer.references("val", bootstrap=frozen)
            self.latest = self.scorer.metrics("val") | self._references
        except NUMERICAL_ERRORS as error:
            message = f"validation failed at step {trainer.global_step}: {describe(error)}"
            warnings.warn(message, stacklevel=1)
            return self.best
        if trainer.logger is not None:
            trainer.logger.log_metrics(self.latest, step=trainer.global_step)
        score = self.latest["val/log_z"]
        if not score > (-math.inf if self.best is None else self.best["score"]):
            return self.best
        return {"score": score, "step": trainer.global_step, "weights": weights}

    def write_best(self, module: SMCModule, step: int) -> None:
        """Bring ``best.ckpt`` up to date."""
        self._write(self.best or {"step": step, "weights": module.kept_weights()})

    def finish(self, trainer: Trainer, module: SMCModule) -> int:
        """Let the final weights compete, leave the winner in the scorer, and return its step.

        Their score is not stored, so where a run was stopped has no effect on its continuation.
        """
        step = trainer.global_step
        best = self.best if self.is_due(step) else self._better(trainer, module)
        best = best or {"step": step, "weights": module.kept_weights()}
        self._write(best)
        self.scorer.copy.load_state_dict(best["weights"])
        return best["step"]

    def _write(self, best: dict[str, Any]) -> None:
        if best is not self._written:
            weights = {f"smc.{name}": value for name, value in best["weights"].items()}
            content = {**self.description, "global_step": best["step"], "state_dict": weights}
            write_checkpoint(self.folder.best, content)
            self._written = best

    def state_dict(self) -> dict[str, Any]:
        return {"best": self.best}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        # It is scored again, since a resume may change how scores are made, such as their N.
        self.best = state_dict["best"] and {**state_dict["best"], "score": None}
