"""How far and how often a stage moves its particles: tuned from them, or taken from a pilot run."""

import bisect
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc.core.stepping.settings import positive_int
from torchsmc.inference.static.geometry import Geometry
from torchsmc.inference.static.model import Cloud
from torchsmc.inference.static.moves import MOVES, Context

_FORGOTTEN = 0.1
_MOST_NOISY_MOVES = 12


class Tuning(NamedTuple):
    """What a stage's moves came to."""

    temperature: float
    geometry: Geometry
    step_sizes: tuple[float, ...]
    num_moves: int


class Mover:
    """Tunes the moves from the particles, and repeats them until those forget where they were."""

    def __init__(self, move: str, num_moves: int | None, *, keeps_tunings: bool = False) -> None:
        if move not in MOVES:
            raise ValueError(f"Unknown move {move!r}. Give one of {', '.join(MOVES)}.")
        self.name, self.moves = move, MOVES[move]
        self.num_moves = None if num_moves is None else positive_int(num_moves, "num_moves")
        self.step_sizes = [1.0] * len(self.moves)
        self.tunings: list[Tuning] | None = [] if keeps_tunings else None
        #: Of each move of the latest stage.
        self.acceptances: list[float] = []

    def prepare(self, temperature: float, position: Tensor, log_weights: Tensor) -> Geometry:
        """Begin a stage, whose target these weighted particles describe."""
        return Geometry.fit(position, log_weights)

    def chain(self, cloud: Cloud, context: Context) -> Iterator[Cloud]:
        """The particles after each move, without end."""
        self.acceptances = []
        for index, move in itertools.cycle(enumerate(self.moves)):
            cloud, acceptance = move.apply(cloud, context, self.step_sizes[index])
            self.acceptances.append(acceptance)
            if self.retunes(context):
                self.step_sizes[index] = move.retune(self.step_sizes[index], acceptance)
            yield cloud

    def retunes(self, context: Context) -> bool:
        """Whether step sizes follow the acceptance. Noise caps it, however small the step."""
        return not context.model.is_noisy

    def mix(self, cloud: Cloud, context: Context) -> Cloud:
        """The particles after all of a stage's moves."""
        most = _MOST_NOISY_MOVES if context.model.is_noisy else 100 + 5 * cloud.position.shape[-1]
        origin = _Origin(cloud, context.temperature)
        chain = itertools.islice(self.chain(cloud, context), self.num_moves or most)
        for count, cloud in enumerate(chain, 1):
            if not self.num_moves and count % len(self.moves) == 0 and origin.is_forgotten(cloud):
                break
        if self.tunings is not None:
            sizes = tuple(self.step_sizes)
            self.tunings.append(Tuning(context.temperature, context.geometry, sizes, count))
        return cloud


class FrozenMover(Mover):
    """Takes its moves from the nearest stage of a pilot run, which leaves Ẑ exactly unbiased."""

    def __init__(self, pilot: Mover, num_moves: int | None) -> None:
        super().__init__(pilot.name, num_moves)
        assert pilot.tunings is not None
        self.stages, self.fixed_moves = pilot.tunings, self.num_moves

    def prepare(self, temperature: float, position: Tensor, log_weights: Tensor) -> Geometry:
        index = bisect.bisect_left(self.stages, temperature, key=lambda stage: stage.temperature)
        stage = self.stages[index]
        self.step_sizes = list(stage.step_sizes)
        self.num_moves = self.fixed_moves or stage.num_moves
        return stage.geometry

    def retunes(self, context: Context) -> bool:
        return False


class _Origin:
    """On which side of the median each coordinate and the likelihood began.

    Unlike the values themselves, the sides have a correlation that outliers cannot rule.
    """

    def __init__(self, cloud: Cloud, temperature: float) -> None:
        self.temperature = temperature
        self.median = self._features(cloud).median(1, keepdim=True).values
        self.sides = self._sides(cloud)

    def is_forgotten(self, cloud: Cloud) -> bool:
        correlation = (self.sides * self._sides(cloud)).sum(0)
        return bool(correlation.max() < _FORGOTTEN + 3 / math.sqrt(len(self.sides)))

    def _features(self, cloud: Cloud) -> Tensor:
        likelihood = cloud.past + self.temperature * cloud.fresh
        return torch.cat([cloud.position, likelihood[..., None]], -1)

    def _sides(self, cloud: Cloud) -> Tensor:
        sides = (self._features(cloud) > self.median).flatten(0, 1).float()
        return torch.nn.functional.normalize(sides - sides.mean(0), dim=0)
