"""Claim: models that the library knows nothing of train at least 6 times faster compiled.

python experiments/benchmark/unseen_models.py
"""

import argparse
from functools import partial

import torch
from timing import measure
from torch import Tensor, nn
from torch import distributions as td

import torchsmc
from torchsmc import Step, models, proposals


class Seasonal(torchsmc.StateSpaceModel):
    """A network, time dependence and heavy tails."""

    def __init__(self) -> None:
        super().__init__()
        self.drift = nn.Sequential(nn.Linear(3, 16), nn.GELU(), nn.Linear(16, 3))
        self.df = nn.Parameter(torch.tensor(4.0))

    def initial(self) -> td.Distribution:
        return td.Independent(td.Normal(torch.zeros(3), 1.0), 1)

    def transition(self, x: Tensor, step: Step) -> td.Distribution:
        return td.Independent(td.StudentT(self.df, self.drift(x) + (step.t / 5).sin(), 0.5), 1)

    def emission(self, x: Tensor, step: Step) -> td.Distribution:
        return td.Independent(td.Laplace(x, 1.0), 1)


def chorale_layer(hidden_size: int, num_particles: int) -> torchsmc.SMC:
    """A VRNN over 88 keys, which has a nested memory, with a learned proposal."""
    model = models.VRNN(88, state_dim=hidden_size, hidden_size=hidden_size, output="bernoulli")
    proposal = proposals.AmortizedProposal(
        hidden_size, 88, past_dim=hidden_size, memory_key="summary", width=hidden_size
    )
    return torchsmc.SMC(model, proposal=proposal, num_particles=num_particles)


def rolls(batch_size: int) -> tuple[Tensor, Tensor]:
    """Piano rolls as sparse and as ragged as the chorales."""
    lengths = torch.linspace(36, 84, batch_size).long()
    return (torch.rand(batch_size, 84, 88) < 4 / 88).float(), lengths


def train_once(smc: torchsmc.SMC, y: Tensor, lengths: Tensor | None) -> float:
    bound = smc(y, lengths=lengths).log_z.mean()
    bound.backward()
    return bound.item()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="eager times only")
    quick = parser.parse_args().quick
    torch.manual_seed(0)
    cases = {
        "Student-t network, B = 4, N = 8": (
            torchsmc.SMC(Seasonal(), num_particles=8),
            *(torch.randn(4, 100, 3), None),
        ),
        "VRNN, 32 units, B = 4, N = 4": (chorale_layer(32, 4), *rolls(4)),
        "VRNN, 64 units, B = 16, N = 8": (chorale_layer(64, 8), *rolls(16)),
    }
    for name, (smc, *data) in cases.items():
        run = partial(train_once, smc, *data)
        eager = measure(run, least=1 if quick else 5, seconds=0)["median"]
        line = f"{name:34}eager {1e3 * eager:6.1f} ms"
        if not quick:
            smc.compile()
            fast = measure(run)
            line += f", compiled {1e3 * fast['median']:5.1f} ms: {eager / fast['median']:.1f} times"
            line += f" (first call {fast['first']:.0f} s)"
        print(line, flush=True)


if __name__ == "__main__":
    main()
