"""The proposal that goes with `PianoRollRNN`."""

import torch
from torch.distributions import Distribution

from torchsmc.core.base.tree import Tree
from torchsmc.core.interface.step import Step
from torchsmc.models.piano_roll import NUM_KEYS
from torchsmc.proposals.learned.amortized import AmortizedProposal

_EXTRA_FEATURES = 6


class PianoRollProposal(AmortizedProposal):
    """An `AmortizedProposal` that is told how many notes differ from the chords to be copied.

    Those are the latest and the recalled chord of a `PianoRollRNN`, whose `state_dim` and
    `hidden_size` it needs.

    Example:
        >>> import torch, torchsmc
        >>> model = torchsmc.models.PianoRollRNN(state_dim=4, hidden_size=16)
        >>> proposal = torchsmc.proposals.PianoRollProposal(4, 16)
        >>> smc = torchsmc.SMC(model, proposal=proposal, num_particles=4, ess_threshold=1)
        >>> smc(torch.zeros(2, 5, 88)).log_z.shape
        torch.Size([2])
    """

    def __init__(self, state_dim: int, hidden_size: int, *, width: int = 128) -> None:
        past_dim = hidden_size + _EXTRA_FEATURES
        super().__init__(state_dim, NUM_KEYS, past_dim=past_dim, width=width, innovation=False)

    def forward(self, prior: Distribution, past: Tree, step: Step) -> Distribution:
        chords = past["latest"].detach(), past["expected"].detach()
        changes = torch.stack([(step.y - chord).abs().sum(-1) for chord in chords], -1)
        features = [past["summary"], past["confidence"], changes / 2, 4.0 * (changes == 0)]
        return super().forward(prior, features, step)
