"""A compiled backward pass for a batch of incoming gradients, as `is_grads_batched` gives it.

The loops read plain memory. But torch can hand a batch to an operator one member at a time, if
that operator takes one tensor and gives one. So the gradients travel through it as one vector.
"""

import threading
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsmc.core.base.private import allowing_random_draws
from torchsmc.core.tracing.flat import Named

_current = threading.local()


def one_by_one(pull: Callable[[Named], Named], incoming: Named, like: Named) -> Named:
    """`pull` of each member of the batch. Its results have the names and shapes of `like`."""
    incoming = {name: x for name, x in incoming.items() if x.is_floating_point()}
    blanks = {n: torch.empty(x.shape, dtype=x.dtype, device="meta") for n, x in incoming.items()}

    def job(vector: Tensor) -> Tensor:
        with allowing_random_draws():
            found = pull(_split(vector, blanks))
        return _joined({name: found[name] for name in like})

    _current.job = job
    try:
        return _split(torch.ops.torchsmc.pull(_joined(incoming)), like)
    finally:
        del _current.job


def _joined(tensors: Named) -> Tensor:
    return torch.cat([tensor.reshape(-1).double() for tensor in tensors.values()])


def _split(vector: Tensor, like: Named) -> Named:
    parts = zip(like.items(), vector.split([x.numel() for x in like.values()]), strict=True)
    return {name: part.reshape(x.shape).to(x.dtype) for (name, x), part in parts}


def _each(_: Any, axes: tuple[int], vectors: Tensor) -> tuple[Tensor, int]:
    return torch.stack([torch.ops.torchsmc.pull(one) for one in vectors.unbind(axes[0])]), 0


_LIBRARY = torch.library.Library("torchsmc", "FRAGMENT")
_LIBRARY.define("pull(Tensor gradients) -> Tensor")
_LIBRARY.impl("pull", lambda vector: _current.job(vector), "CompositeExplicitAutograd")
torch.library.register_vmap("torchsmc::pull", _each, lib=_LIBRARY)
