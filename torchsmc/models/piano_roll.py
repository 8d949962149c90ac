"""A stochastic recurrent network for polyphonic music."""

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchsmc.blocks.networks import SharedDropout, mlp, output_bias
from torchsmc.blocks.outputs import BernoulliOutput, GaussianOutput
from torchsmc.core.base.tree import Tree
from torchsmc.core.filtering.model import SequenceModel
from torchsmc.core.interface.step import Step
from torchsmc.core.stepping.settings import positive_int
from torchsmc.models.vrnn import advance_cell, initial_cell_memory

NUM_KEYS = 88
_OCTAVE = 12
_KEYS_IN_A_WORD = 44
_MATCH_DECAY = 0.65  # the share of a match's strength that comes from earlier steps
_COPY_GAIN = 4.0  # lets one output move a note from unlikely to likely


class PianoRollRNN(SequenceModel):
    """A stochastic RNN for piano rolls `[88]`, with notes independent given the state and memory.

        xₜ ~ N(μ(hₜ₋₁), σ(hₜ₋₁)²),    hₜ = LSTM(hₜ₋₁, yₜ),
        logit P(note k) = aₖ + b₍ₖ mod 12₎ + Σⱼ c₍ₖ₋ⱼ₎ yₜ₋₁,ⱼ + d · yₜ₋₁,ₖ + e · ŷₜ,ₖ

    A network of (xₜ, hₜ₋₁) gives a, b, d and e, and the interval weights c are shared by all
    pitches. ŷ is the chord that followed when the latest few were last heard in this piece, so
    that a repeated phrase is cheap. The state picks the chord, and the LSTM reads only the notes.
    Train it with `PianoRollProposal` and `ess_threshold=1`.

    Args:
        state_dim: The size of x.
        hidden_size: The size of h.
        width: The size of the decoder's two hidden layers.
        dropout: As in `VRNN`.
        recall: How many steps back to look for a repeat.

    Example:
        >>> import torchsmc
        >>> _, y = torchsmc.models.PianoRollRNN().eval().simulate(2, 8)
        >>> y.shape
        torch.Size([2, 8, 88])
    """

    def __init__(
        self,
        *,
        state_dim: int = 12,
        hidden_size: int = 64,
        width: int = 128,
        dropout: float = 0.2,
        recall: int = 48,
    ) -> None:
        super().__init__()
        self.state_dim = positive_int(state_dim, "state_dim")
        self.recall = positive_int(recall, "recall")
        size = positive_int(hidden_size, "hidden_size")
        self.output = BernoulliOutput(NUM_KEYS)
        self.state_output = GaussianOutput(state_dim)
        self.encoder = nn.Sequential(nn.Linear(NUM_KEYS + 4 * _OCTAVE, size), nn.SiLU())
        self.cell = nn.LSTMCell(size + 2, size)
        self.dropout = SharedDropout(dropout)
        self.prior_network = mlp(size + 2, [size], self.state_output.size)
        self.decoder = mlp(state_dim + size + 2, [width, width], NUM_KEYS + _OCTAVE + 2)
        self.intervals = nn.Parameter(torch.zeros(2 * NUM_KEYS - 1))

    def initial_memory(self, step: Step) -> dict[str, Tree]:
        zeros = self.intervals.new_zeros
        return initial_cell_memory(self.cell) | {
            "latest": zeros(1, 1, NUM_KEYS),
            "expected": zeros(1, 1, NUM_KEYS),
            "confidence": zeros(1, 1, 2),
            "chords": zeros(1, 1, 3, self.recall, dtype=torch.long),
            "matches": zeros(1, 1, self.recall),
        }

    def prior(self, memory: dict[str, Tree], step: Step) -> Distribution:
        features = torch.cat([memory["summary"], memory["confidence"]], -1)
        return self.state_output(self.prior_network(features))

    def likelihood(self, x: Tensor, memory: dict[str, Tree], step: Step) -> Distribution:
        features = torch.cat([x, memory["summary"], memory["confidence"]], -1)
        own, classes, hold, repeat = self.decoder(features).split([NUM_KEYS, _OCTAVE, 1, 1], -1)
        keys, latest = torch.arange(NUM_KEYS, device=x.device), memory["latest"].detach()
        voice_leading = latest @ self.intervals[keys - keys[:, None] + NUM_KEYS - 1]
        copied = hold * latest + repeat * memory["expected"].detach()
        shared = classes.contiguous() @ _pitch_class(keys, x.dtype).T
        return self.output(own + shared + voice_leading + _COPY_GAIN * copied)

    def update(self, x: Tensor, y: Tensor, memory: dict[str, Tree], step: Step) -> dict[str, Tree]:
        y = y.to(x.dtype).contiguous()
        keys = torch.arange(NUM_KEYS, device=y.device)
        top = (y * keys).amax(-1).long()
        bottom = NUM_KEYS - (y * (NUM_KEYS - keys)).amax(-1).long()
        recalled = _recall(y, top, memory)
        classes = _pitch_class(keys, y.dtype)
        ahead = recalled["confidence"][..., :1] * (recalled["expected"] @ classes)
        outer_voices = _pitch_class(top, y.dtype), _pitch_class(bottom, y.dtype)
        heard = self.encoder(torch.cat([y, y @ classes, *outer_voices, ahead], -1))
        features = torch.cat([heard, recalled["confidence"]], -1)
        cell = advance_cell(self.cell, self.dropout, features, memory, step)
        return cell | {"latest": y} | recalled

    @torch.no_grad()
    def initialize_from_data(self, y: Tensor) -> None:
        """Start the decoder at each note's frequency in `y [B, T, 88]`."""
        output_bias(self.decoder)[:NUM_KEYS] = self.output.fit(y)


def _pitch_class(keys: Tensor, dtype: torch.dtype) -> Tensor:
    """`[*, 12]`, one-hot."""
    return (keys.unsqueeze(-1) % _OCTAVE == torch.arange(_OCTAVE, device=keys.device)).to(dtype)


def _recall(y: Tensor, top: Tensor, memory: dict[str, Tree]) -> dict[str, Tensor]:
    """Find the lag at which the piece best matches itself, and the chord that this predicts.

    Earlier chords are kept newest first, each as two words of bits and its top note.
    """
    bits = torch.arange(_KEYS_IN_A_WORD, device=y.device)
    words = (y.long().unflatten(-1, (2, -1)) << bits).sum(-1)
    chord = torch.cat([words, top.unsqueeze(-1)], -1).unsqueeze(-1)
    same_low, same_high, same_top = (memory["chords"] == chord).unbind(-2)
    match = ((same_low & same_high).to(y.dtype) + same_top) / 2
    matches = match + _MATCH_DECAY * (memory["matches"].detach() - match)
    strength, lag = matches.max(-1, keepdim=True)
    chords = torch.cat([chord, memory["chords"][..., :-1]], -1)
    sequel = chords[..., :2, :].take_along_dim(lag.unsqueeze(-1), -1)
    return {
        "expected": ((sequel >> bits) & 1).flatten(-2).to(y.dtype),
        # A held chord matches itself too, but says less of what comes next.
        "confidence": 2 * torch.cat([strength, strength * (lag == 0)], -1),
        "chords": chords,
        "matches": matches,
    }
