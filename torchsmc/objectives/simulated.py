"""Stand-ins for a batch, drawn from the model."""

from torchsmc.blocks.lookahead import shifted
from torchsmc.core.base.tree import Tree, tree_map
from torchsmc.core.filtering.batch import Batch, make_batch
from torchsmc.core.filtering.layer import SMC, settings_of
from torchsmc.core.filtering.simulation import simulate


def simulate_like(smc: SMC, batch: Batch) -> tuple[Tree, Tree, Batch]:
    """States, complete observations, and those as a batch with the gaps and inputs of `batch`."""
    # Padding repeats each sequence's last inputs, since a model may not accept zeros.
    given = {"inputs": shifted(batch.inputs, batch, 0), "static": batch.static}
    size, num_steps = batch.t.shape
    compiled = settings_of(smc).compiled
    drawn = simulate(smc.model, size, num_steps, compiled=compiled, beside=batch.t, **given)
    x, y = tree_map(lambda leaf: leaf.to(batch.dtype) if leaf.is_floating_point() else leaf, drawn)
    given |= {"inputs": batch.inputs, "lengths": batch.lengths, "mask": batch.mask}
    return x, y, make_batch(smc.model, y, **given)
