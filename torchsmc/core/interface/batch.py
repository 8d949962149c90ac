"""A checked batch of sequences, as `encode` sees it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmc.core.base.tree import Tree, align, leaves, tree_map, within
from torchsmc.core.interface.protocols import Model


@dataclass(frozen=True, kw_only=True)
class Batch:
    """The whole of each sequence, cleaned of whatever lay in padding or was missing.

    `y`, `mask`, `inputs` and `static` are dicts of tensors if they were given so.

    Attributes:
        y: `[B, T, *observation]`, zero where missing and in padding.
        mask: In the shape of `y`; False where missing and in padding.
        inputs: `[B, T, *]`, zero in padding; or None.
        static: `[B, *]`, or None.
        lengths: `[B]`.
        t: `[B, T]`, the value of `step.t` at each place. It starts past zero when a run continues.
        model: The model being filtered.
        dtype: The floating type of the particles.

    Example:
        >>> import torchsmc
        >>> class NextObservation(torchsmc.Twist):
        ...     def encode(self, batch):
        ...         return batch.y.roll(-1, 1)
        ...     def forward(self, past, step):
        ...         return -((past - step.context) ** 2) / 8
    """

    y: Tree
    mask: Tree
    inputs: Tree
    lengths: Tensor
    t: Tensor
    model: Model
    dtype: torch.dtype
    static: Tree = None
    model_context: Tree = None  # what the model's `encode` gave

    @property
    def valid(self) -> Tensor:
        """`[B, T]`, False in padding."""
        return within(self.lengths, self.t.shape[1])

    def has_missing(self) -> bool:
        """Whether any value before a sequence's end is missing."""
        gaps = [mask for mask in leaves(self.mask) if not mask.all()]
        return any(bool((~mask & align(self.valid, mask)).any()) for mask in gaps)

    def static_along_time(self) -> Tree:
        # `[B, T, *]`, without a copy.
        return tree_map(
            lambda leaf: leaf[:, None].expand(*self.t.shape, *leaf.shape[1:]), self.static
        )
