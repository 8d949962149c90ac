"""Lets a twist call the model and a proposal for the step after the one being made."""

import torch

from torchsmc.core.base.tree import Tree, tree_map
from torchsmc.core.filtering.batch import Batch
from torchsmc.core.interface.step import Step


def look_ahead(batch: Batch, context: Tree = None) -> dict[str, Tree]:
    """The data and `context [B, T, *]` of each next step, for `encode` to return.

    A sequence's last step sees itself again: real data, on which the model is finite.
    """
    following = torch.minimum(
        torch.arange(1, batch.y.shape[1] + 1, device=batch.y.device), batch.lengths[:, None] - 1
    )
    sequences = torch.arange(len(batch.y), device=batch.y.device)[:, None]
    mask = batch.mask if batch.has_missing() else None
    data = {"y": batch.y, "mask": mask, "inputs": batch.inputs, "context": context}
    return tree_map(lambda leaf: leaf[sequences, following], data)


def next_step(step: Step, ahead: dict[str, Tree]) -> Step:
    """The step after `step`, given this step's slice of `look_ahead`."""
    return step.changed(t=step.t + 1, **ahead)
