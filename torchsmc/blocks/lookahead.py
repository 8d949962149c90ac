"""Lets a twist call the model and a proposal for the step after the one being made."""

import torch

from torchsmc.core.base.tree import Tree, tree_map
from torchsmc.core.filtering.batch import Batch
from torchsmc.core.interface.step import Step


def look_ahead(batch: Batch, context: Tree = None) -> dict[str, Tree]:
    """The data and `context [B, T, *]` of each next step, for `encode` to return.

    A sequence's last step sees itself again: real data, on which the model is finite.
    """
    mask = batch.mask if batch.has_missing() else None
    data = {"y": batch.y, "mask": mask, "inputs": batch.inputs, "context": context}
    return shifted(data | {"model_context": batch.model_context}, batch, 1)


def shifted(data: Tree, batch: Batch, steps: int) -> Tree:
    """`data [B, T, *]` so many `steps` later, held at each sequence's last step."""
    size, num_steps = batch.t.shape
    places = torch.arange(steps, num_steps + steps, device=batch.t.device)
    places = places.minimum(batch.lengths[:, None] - 1)
    sequences = torch.arange(size, device=batch.t.device)[:, None]
    return tree_map(lambda leaf: leaf[sequences, places], data)


def next_step(step: Step, ahead: dict[str, Tree]) -> Step:
    """The step after `step`, given this step's slice of `look_ahead`."""
    return step.changed(t=step.t + 1, **ahead)
