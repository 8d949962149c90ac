"""A particle's past as the input of a network."""

from torch import Tensor

from torchsmc.blocks.networks import flatten_features
from torchsmc.core.base.tree import Tree
from torchsmc.core.interface.step import Step


def read_memory(past: Tree, size: int, key: str | None, step: Step) -> Tensor:
    """`past`, or its entry `key`, as `[B, N, size]`. It is zero where there is no past yet."""
    if past is None:
        return step.t.new_zeros((*step.shape, size), dtype=step.dtype)
    if key is not None and not (isinstance(past, dict) and key in past):
        raise ValueError(f"The model's memory has no entry {key!r}.")
    features = flatten_features(past if key is None else past[key], step.dtype)
    if features.shape[-1] != size:
        raise ValueError(
            f"The network was built with past_dim={size}, but a particle's past holds "
            f"{features.shape[-1]} numbers."
        )
    return features
