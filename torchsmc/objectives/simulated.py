"""Stand-ins for a batch, drawn from the model."""

import torch
from torch import Tensor

from torchsmc.core.filtering.batch import Batch, make_batch
from torchsmc.core.filtering.layer import SMC, settings_of
from torchsmc.core.filtering.simulation import simulate


def simulate_like(smc: SMC, batch: Batch) -> tuple[Tensor, Tensor, Batch]:
    """States, complete observations, and those as a batch with the gaps and inputs of `batch`."""
    size, num_steps = batch.y.shape[:2]
    inputs = batch.inputs
    if inputs is not None:
        # Padding repeats each sequence's last inputs, since a model may not accept zeros.
        last = batch.lengths[:, None] - 1
        held = torch.arange(num_steps, device=last.device).minimum(last)
        inputs = inputs[torch.arange(size, device=last.device)[:, None], held]
    compiled = settings_of(smc).compiled
    drawn = simulate(smc.model, size, num_steps, inputs=inputs, compiled=compiled, beside=batch.t)
    x, y = (leaf.to(batch.dtype) if leaf.is_floating_point() else leaf for leaf in drawn)
    return (
        x,
        y,
        make_batch(smc.model, y, lengths=batch.lengths, inputs=batch.inputs, mask=batch.mask),
    )
