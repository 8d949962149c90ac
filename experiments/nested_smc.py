"""Nested SMC against a bootstrap filter of N × M particles, on the running example.

python experiments/nested_smc.py [--quick]
"""

import argparse
import math

import torch

import torchsmc
from torchsmc.inference import nested_smc
from torchsmc.proposals import LocallyOptimalProposal


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run")
    quick = parser.parse_args().quick
    dim, num_steps, outer, inner, num_sequences = (
        (10, 3, 5, 5, 2) if quick else (100, 10, 100, 100, 16)
    )

    torch.manual_seed(0)
    model = torchsmc.models.RunningExample(dim)
    nested = torchsmc.SMC(model, num_particles=outer)
    filters = {
        f"bootstrap, {outer * inner:,} particles": torchsmc.SMC(model, num_particles=outer * inner),
        f"nested, N = {outer}, M = {inner}": lambda y: nested_smc(
            nested, y, num_inner_particles=inner
        ),
        f"locally optimal proposal, N = {outer}": torchsmc.SMC(
            model, proposal=LocallyOptimalProposal(), num_particles=outer
        ),
    }
    y = model.simulate(num_sequences, num_steps)[1]
    exact = model.kalman_filter(y)

    print("| filter | nats under log Z | squared error of the last mean |\n|---|---|---|")
    for name, run in filters.items():
        outs = [run(sequence[None]) for sequence in y]
        gap = exact.log_z - torch.cat([out.log_z for out in outs])
        means = torch.stack([out.log_weights[0].exp() @ out.particles[0] for out in outs])
        error = (means - exact.mean[:, -1]).square().mean(1)
        root = math.sqrt(num_sequences)
        print(
            f"| {name} | {gap.mean():.0f} ± {gap.std() / root:.0f} "
            f"| {error.mean():.2f} ± {error.std() / root:.2f} |"
        )


if __name__ == "__main__":
    main()
