"""What the folders under `filtering` know of a model."""

from typing import Any, Protocol

from torchsmc.core.base.tree import Tree


class Model(Protocol):
    """The methods of a `SequenceModel`. Each `step` is a `Step`, which itself names a model."""

    reads_observations: bool

    def initial_memory(self, step: Any) -> Tree: ...

    def prior(self, memory: Tree, step: Any) -> Any: ...

    def likelihood(self, x: Tree, memory: Tree, step: Any) -> Any: ...

    def update(self, x: Tree, y: Tree, memory: Tree, step: Any) -> Tree: ...

    def written_as(self, method: str, first: bool) -> str: ...
