"""What a model's method returns: a distribution, a tensor that is certain, or a dict of those."""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

from torch import Tensor
from torch.distributions import Distribution

Law: TypeAlias = Any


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
