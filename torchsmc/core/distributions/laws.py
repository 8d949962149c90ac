"""What a model's method returns: a distribution, a tensor that is certain, or a dict of those."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch.distributions import Distribution

Law: TypeAlias = Any


@dataclass(frozen=True)
class Joint:
    """A proposal for named parts, of which `vector` gives several at once, side by side by name.

    `parts` has the shape of one value for each of those, and the model's own law for the others.
    """

    vector: Distribution
    parts: Law

    def pack(self, x: Any) -> Tensor:
        """The entries of the state `x` that `vector` is about, `[*, D]`."""
        pairs = [pair for pair in by_name(self.parts, x) if isinstance(pair[0], torch.Size)]
        return torch.cat([v.reshape(*v.shape[: v.dim() - len(s)], -1) for s, v in pairs], -1)

    def state(self, value_of: Callable[[Any], Tensor]) -> Any:
        """The whole state, given what to make of `vector` and of each other part."""
        parts = [part for (part,) in by_name(self.parts)]
        sizes = [part.numel() for part in parts if isinstance(part, torch.Size)]
        vector = value_of(self.vector)
        pieces, lead = iter(vector.split(sizes, -1)), vector.shape[:-1]
        return with_parts(
            self.parts,
            [
                next(pieces).reshape(lead + part)
                if isinstance(part, torch.Size)
                else value_of(part)
                for part in parts
            ],
        )


def by_name(law: Law, *others: Any) -> list[tuple[Any, ...]]:
    """Each part in the order of the names, with the matching entries of `others`, or None."""
    if not isinstance(law, dict):
        return [(law, *others)]
    return [
        row
        for name in sorted(law)
        for row in by_name(law[name], *(None if o is None else o[name] for o in others))
    ]


def with_parts(law: Law, values: Iterable[Any]) -> Any:
    """`values`, which are in the order of `by_name`, in the structure of `law`."""
    left = iter(values)
    if not isinstance(law, dict):
        return next(left)
    found = {name: with_parts(law[name], left) for name in sorted(law)}
    return {name: found[name] for name in law}


def map_parts(function: Callable[..., Any], law: Law, *others: Any) -> Any:
    """Apply `function` to each part of `law` and the matching entries of `others`, or None."""
    if not isinstance(law, dict):
        return function(law, *others)
    return {
        name: map_parts(function, part, *(None if o is None else o[name] for o in others))
        for name, part in law.items()
    }


def random_parts(law: Law, *others: Any) -> Iterator[tuple[Any, ...]]:
    """Each part that is a distribution, with the matching entries of `others`, or None."""
    if isinstance(law, dict):
        for name, part in law.items():
            yield from random_parts(part, *(None if o is None else o[name] for o in others))
    elif isinstance(law, Distribution):
        yield law, *others
    elif isinstance(law, Joint):
        yield law.vector, *(None if o is None else law.pack(o) for o in others)
        yield from random_parts(law.parts, *others)


def has_point_masses(law: Law) -> bool:
    """Whether any part is a tensor."""
    return (
        any(map(has_point_masses, law.values()))
        if isinstance(law, dict)
        else isinstance(law, Tensor)
    )


def event_shapes(law: Law) -> Any:
    """The shape of one value, in the structure of `law`. It takes values `[B, N, *]` too."""
    if isinstance(law, Tensor):
        return law.shape[2:]
    return map_parts(
        lambda part: part.shape[2:] if isinstance(part, Tensor) else part.event_shape, law
    )
