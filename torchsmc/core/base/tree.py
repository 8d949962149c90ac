"""Nested tuples, lists and dicts whose leaves are tensors. `None` is an empty branch."""

from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import torch
from torch import Tensor

Tree: TypeAlias = Any


def tree_map(function: Callable[..., Any], tree: Tree, *others: Tree) -> Tree:
    """Apply `function` to each leaf of `tree` and the matching leaves of `others`."""
    if isinstance(tree, Tensor):
        return function(tree, *others)
    if tree is None:
        return None
    if isinstance(tree, dict):
        return {key: tree_map(function, tree[key], *(o[key] for o in others)) for key in tree}
    if isinstance(tree, tuple | list):
        branches = [tree_map(function, *group) for group in zip(tree, *others, strict=True)]
        return type(tree)(*branches) if hasattr(tree, "_fields") else type(tree)(branches)
    raise TypeError(
        f"Expected a tensor, or nested tuples, lists and dicts of tensors, "
        f"but found a {type(tree).__name__}."
    )


def leaves(tree: Tree, *, like: Tree = None) -> list[Tensor]:
    """The tensors of `tree`. With `like`, in that tree's order, whatever the order of dict keys."""
    found: list[Tensor] = []
    if like is None:
        tree_map(found.append, tree)
    else:
        tree_map(lambda _, leaf: found.append(leaf), like, tree)
    return found


def rebuild(like: Tree, values: Iterable[Any]) -> Tree:
    """A tree with the structure of `like` and `values` as its leaves."""
    remaining = iter(values)
    return tree_map(lambda _: next(remaining), like)


def unbind(tree: Tree, count: int) -> list[Tree]:
    """The `count` trees along the leaves' first axis."""
    if tree is None:
        return [None] * count
    if isinstance(tree, Tensor):
        return list(tree.unbind())
    branches = tree.values() if isinstance(tree, dict) else tree
    rows = (
        zip(*(unbind(branch, count) for branch in branches), strict=True) if tree else [()] * count
    )
    if isinstance(tree, dict):
        return [dict(zip(tree, row, strict=True)) for row in rows]
    return list(map(getattr(tree, "_make", type(tree)), rows))


def align(prefix: Tensor, leaf: Tensor) -> Tensor:
    """Append axes to `prefix`, so that it broadcasts against the leading axes of `leaf`."""
    extra = leaf.dim() - prefix.dim()
    return prefix.reshape(prefix.shape + (1,) * extra) if extra else prefix


def take(particles: Tree, indices: Tensor) -> Tree:
    """Pick `indices [B, M]` along the particle axis of leaves `[B, N, *]`."""

    def pick(leaf: Tensor) -> Tensor:
        return leaf.gather(1, align(indices, leaf).expand(*indices.shape, *leaf.shape[2:]))

    return tree_map(pick, particles)


def choose(condition: Tensor, if_true: Tree, if_false: Tree) -> Tree:
    """`torch.where` over two trees, with `condition` on their leading axes."""
    return tree_map(lambda a, b: a.where(align(condition, a), b), if_true, if_false)


def within(lengths: Tensor, num_steps: int) -> Tensor:
    """`[B, T]`: True before each sequence's end, and False in padding."""
    return torch.arange(num_steps, device=lengths.device) < lengths[:, None]
