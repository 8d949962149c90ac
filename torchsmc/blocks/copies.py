"""Several trial states for each particle, which the model sees as so many more particles."""

from torch import Tensor

from torchsmc.core.base.tree import Tree, tree_map
from torchsmc.core.interface.step import Step


def copied(past: Tree, step: Step, count: int) -> tuple[Tree, Step]:
    """`past` and `step` for `count` copies of each particle. The step has a ledger of its own."""
    batch_size, size = step.shape
    past = tree_map(lambda leaf: merge(leaf.expand(count, *leaf.shape)), past)
    return past, step.changed(shape=(batch_size, count * size), ledger=step.ledger.branch())


def merge(trials: Tensor) -> Tensor:
    """`[K, B, N, *]` as `[B, K·N, *]`."""
    return trials.transpose(0, 1).flatten(1, 2)


def split(values: Tensor, count: int) -> Tensor:
    """`[B, K·N, *]` as `[K, B, N, *]`."""
    return values.unflatten(1, (count, -1)).transpose(0, 1)
