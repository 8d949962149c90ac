import torch

import torchsmc
from torchsmc.models import PianoRollRNN

PHRASE = [(0, 43, 44, 87), (20, 50, 60), (), (21, 50, 60), (5, 70)]


def roll(chords):
    y = torch.zeros(1, len(chords), 88)
    for t, chord in enumerate(chords):
        y[0, t, list(chord)] = 1
    return y


def layer():
    return torchsmc.SMC(PianoRollRNN(state_dim=2, hidden_size=4, width=4), num_particles=1).eval()


@torch.no_grad()
def test_a_repeated_phrase_is_recalled():
    smc, piece = layer(), [*PHRASE, (30,), *PHRASE, (30,), PHRASE[0]]
    for heard in range(7, len(piece)):
        expected = smc(roll(piece[:heard])).state.particles.memory["expected"]
        assert torch.equal(expected[0, 0], roll(piece)[0, heard])


@torch.no_grad()
def test_a_chords_probability_does_not_read_that_chord_or_later_ones():
    smc = layer()
    smc.model.intervals.normal_()

    def steps(y):
        torch.manual_seed(0)
        return smc(y).log_z_steps[0]

    y = roll(PHRASE * 2)
    on, off, missing = y.clone(), y.clone(), y.clone()
    on[0, 7, 50], off[0, 7, 50], missing[0, 7, 50] = 1, 0, torch.nan
    assert torch.equal(steps(on)[:7], steps(off)[:7])
    assert not torch.equal(steps(on)[8:], steps(off)[8:])
    total = torch.logaddexp(steps(on)[7], steps(off)[7])
    smc.model.reads_observations = False  # no draws for missing notes, so the noise lines up
    torch.testing.assert_close(total, steps(missing)[7])
