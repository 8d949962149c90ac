"""A sweep's noise as part of a Markov chain's state."""

import math

import torch
from torch import Tensor

from torchsmc.core.base.noise import NoiseSource, Phase, Slot


class CrankNicolsonNoise(NoiseSource):
    """Noise u′ = ρ u + √(1 − ρ²) ε near the `current` u, which leaves N(0, I) invariant.

    Uniform numbers are Φ(u′). `normals` collects u′ by slot, as tensors `[C, steps, *]`.
    `t [C, T]` is that of the batch.
    """

    def __init__(self, t: Tensor, current: dict[str, Tensor] | None, correlation: float) -> None:
        super().__init__(t.shape[1], t.device)
        self.num_chains, self.current, self.correlation = len(t), current, correlation
        self.normals: dict[str, Tensor] = {}

    def draw(self, slot: Slot, start: int, stop: int) -> Tensor:
        name = f"{slot.phase.name}/{slot.order}/{slot.kind}/{slot.shape}"
        is_new = self.current is not None and name not in self.current
        if is_new or slot.shape[:1] != (self.num_chains,):
            return super().draw(slot, start, stop)  # Fresh noise is valid too.
        if name not in self.normals:
            self.normals[name] = self._moved(name, slot)
        block = self.normals[name][:, start:stop].transpose(0, 1).contiguous()
        return block if slot.kind == "normal" else below_one(torch.special.ndtr(block))

    def _moved(self, name: str, slot: Slot) -> Tensor:
        steps = 1 if slot.phase is Phase.START else self.num_steps
        shape = self.num_chains, steps, *slot.shape[1:]
        fresh = torch.randn(shape, dtype=slot.dtype, device=self.device)
        if self.current is None:
            return fresh
        fresh *= math.sqrt(1 - self.correlation**2)
        return fresh.add_(self.current[name], alpha=self.correlation)


def below_one(uniform: Tensor) -> Tensor:
    """`uniform`, with any entry that was rounded up to 1 just under it."""
    return uniform.clamp(max=1 - torch.finfo(uniform.dtype).eps / 2)
