"""Interacting particle MCMC: conditional and plain sweeps that trade roles by their Ẑ."""

import math

import torch
from torch import Tensor

from torchsmc.core.layer import SMC
from torchsmc.core.settings import positive_int
from torchsmc.inference.chains import Chains
from torchsmc.inference.conditional import PathSampler
from torchsmc.inference.path_chains import layer_identity
from torchsmc.inference.paths import batch_for, choose_index, copies_of_sequence
from torchsmc.inference.running import ChainState, Plan, Transition, run_chains
from torchsmc.inference.saving import FilePath


def ipmcmc(
    smc: SMC,
    y: Tensor,
    *,
    num_nodes: int,
    num_samples: int,
    num_conditional: int | None = None,
    ancestor_sampling: bool = False,
    num_warmup: int = 50,
    thin: int = 1,
    inputs: Tensor | None = None,
    mask: Tensor | None = None,
    checkpoint: FilePath | None = None,
    progress: bool = True,
) -> Chains:
    """Draw paths from p(x₁:T | y₁:T) for one sequence `y [T, *observation]` with M nodes.

    P nodes run conditional sweeps and the others plain ones. Then each of the P chains moves to
    a node that no other chain holds, in proportion to its Ẑ, and takes a path from it.

    Args:
        num_nodes: M.
        num_conditional: P; by default half of M. `.samples` is `[P, S, T, *state]`.

    The other arguments are as for `iterated_csmc`.

    Example:
        >>> import torchsmc
        >>> smc = torchsmc.SMC(torchsmc.models.LinearGaussian(), num_particles=8)
        >>> y = smc.model.simulate(1, 5)[1][0]
        >>> chains = torchsmc.inference.ipmcmc(smc, y, num_nodes=6, num_samples=4, num_warmup=2)
        >>> chains.samples.shape
        torch.Size([3, 4, 5, 1])
    """
    plan = Plan(num_samples, num_warmup, thin, checkpoint, progress)
    num_nodes = positive_int(num_nodes, "num_nodes")
    if num_conditional is None:
        num_conditional = max(num_nodes // 2, 1)
    if positive_int(num_conditional, "num_conditional") > num_nodes:
        raise ValueError(f"num_conditional = {num_conditional} exceeds num_nodes = {num_nodes}.")
    y, inputs, mask = copies_of_sequence(num_nodes, y, inputs, mask)
    batch = batch_for(smc, y, None, inputs, mask)
    sampler = PathSampler(smc, batch, ancestor_sampling=ancestor_sampling)
    return run_chains(_Interacting(sampler, int(num_conditional)), plan)


def choose_nodes(log_z: Tensor, nodes: Tensor, uniform: Tensor) -> Tensor:
    """New conditional nodes `[P]`, each drawn in turn by `log_z [M]` among those left free."""
    nodes = nodes.clone()
    for chain in range(len(nodes)):
        free = log_z.index_fill(0, nodes, -math.inf)
        free[nodes[chain]] = log_z[nodes[chain]]
        nodes[chain] = choose_index(free[None], uniform[chain].reshape(1, 1))[0, 0]
    return nodes


class _Interacting(Transition):
    """Every node keeps a path, but only those of the conditional `nodes` are retained."""

    def __init__(self, sampler: PathSampler, num_conditional: int) -> None:
        self.sampler, self.num_conditional = sampler, num_conditional
        self.device = sampler.batch.y.device
        identity = layer_identity("ipmcmc", sampler.smc, sampler.batch)
        self.identity = {**identity, "num_conditional": num_conditional}

    def start(self) -> ChainState:
        nodes = torch.arange(self.num_conditional, device=self.device)
        return {"paths": self.sampler.first_path(), "nodes": nodes}

    def advance(self, state: ChainState, iteration: int) -> ChainState:
        everyone = torch.arange(len(self.sampler.batch.y), device=self.device)
        paths, log_z = self.sampler.sweep(state["paths"], torch.isin(everyone, state["nodes"]))
        uniform = torch.rand(self.num_conditional, device=self.device)
        return {"paths": paths, "nodes": choose_nodes(log_z, state["nodes"], uniform)}

    def draw(self, state: ChainState) -> dict[str, Tensor]:
        return {"samples": state["paths"]["x"][state["nodes"]]}
