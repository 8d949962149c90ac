"""Pairwise graphical models, as targets that take in one variable a step."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.distributions import Categorical

from torchsmc.core.distributions.densities import log_sum_exp
from torchsmc.core.interface.step import Step
from torchsmc.core.interface.targets import FeynmanKac
from torchsmc.core.stepping.settings import positive_int


class PairwiseModel(FeynmanKac):
    """A Markov random field over V variables that each take one of K labels.

        γ(x) = exp(Σᵥ unary[v, xᵥ] + Σₑ pairwise[e, xᵢ, xⱼ]),    edges[e] = (i, j)

    Step v adds variable v with its edges to earlier ones, and draws it from its exact conditional.
    A particle keeps only the labels that later steps need, so number the variables such that
    neighbours are close. Run it with `inference.graphical_smc`.

    Args:
        unary: `[V, K]` log potentials. They become a parameter; -inf rules a label out.
        edges: `[E, 2]` pairs of different variables.
        pairwise: `[E, K, K]`, or `[K, K]` for all edges. A parameter too.

    Example:
        A triangle has 3! = 6 proper colourings in three colours.

        >>> import torch, torchsmc
        >>> differ = (1 - torch.eye(3)).log()
        >>> model = PairwiseModel(torch.zeros(3, 3), [(0, 1), (1, 2), (0, 2)], differ)
        >>> round(torchsmc.inference.graphical_smc(model, num_particles=4).log_z.exp().item())
        6
    """

    own_slots: Tensor
    neighbour_slots: Tensor
    links: Tensor

    def __init__(
        self, unary: Tensor, edges: Tensor | Sequence[tuple[int, int]], pairwise: Tensor
    ) -> None:
        super().__init__()
        pairs = torch.as_tensor(edges) if len(edges) else torch.zeros(0, 2, dtype=torch.long)
        _check_graph(unary, pairs, pairwise)
        dtype = torch.result_type(unary + 0.0, pairwise + 0.0)
        self.unary = nn.Parameter(unary.detach().to(dtype, copy=True))
        self.pairwise = nn.Parameter(pairwise.detach().to(dtype, copy=True))
        own_slots, neighbour_slots, links = _lay_out(len(unary), pairs.tolist())
        self.num_slots = int(own_slots.max()) + 1
        self.register_buffer("own_slots", own_slots.to(unary.device))
        self.register_buffer("neighbour_slots", neighbour_slots.to(unary.device))
        self.register_buffer("links", links.to(unary.device))

    @classmethod
    def ising(
        cls,
        rows: int,
        columns: int,
        *,
        coupling: float,
        field: float | Tensor = 0.0,
        periodic: bool = False,
    ) -> "PairwiseModel":
        """The grid exp(coupling · Σ sᵢsⱼ + Σ fieldᵢ sᵢ), row by row, with spins s = 2·label − 1.

        `field` is a number or `[rows, columns]`. `periodic` joins opposite sides.
        """
        shape = positive_int(rows, "rows"), positive_int(columns, "columns")
        fields = torch.as_tensor(field) + 0.0
        if fields.shape not in ((), shape):
            raise ValueError(f"field must be a number or {shape}, not {tuple(fields.shape)}.")
        sites = torch.arange(rows * columns).reshape(shape)
        edges = []
        for axis, size in enumerate(shape):
            pairs = torch.stack([sites, sites.roll(-1, axis)], -1)
            edges.append(pairs.narrow(axis, 0, size if periodic and size > 1 else size - 1))
        spins = fields.new_tensor([-1.0, 1.0])
        return cls(
            fields.expand(shape).reshape(-1, 1) * spins,
            torch.cat([pairs.reshape(-1, 2) for pairs in edges]),
            coupling * spins[:, None] * spins,
        )

    def start(self, step: Step) -> tuple[tuple[Tensor, Tensor], Tensor]:
        frontier = step.t.new_zeros(*step.shape, self.num_slots)
        return self.extend((frontier[..., 0], frontier), step)

    def extend(
        self, particles: tuple[Tensor, Tensor], step: Step
    ) -> tuple[tuple[Tensor, Tensor], Tensor]:
        frontier = particles[1]
        tables = self._tables(self.links[step.t])
        neighbours = frontier[..., self.neighbour_slots[step.t]]
        places = torch.arange(len(tables), device=frontier.device)
        logits = self.unary[step.t] + tables[places, neighbours].sum(2)
        gain = log_sum_exp(logits)
        # A particle that no label suits has no weight, but must still draw one.
        label = step.sample(Categorical(logits=logits.masked_fill(~gain.isfinite()[..., None], 0)))
        own = torch.arange(self.num_slots, device=frontier.device) == self.own_slots[step.t]
        return (label, label[..., None].where(own, frontier)), gain

    def view(self, particles: tuple[Tensor, Tensor]) -> Tensor:
        return particles[0]

    def _tables(self, links: Tensor) -> Tensor:
        """`[links, K, K]`, indexed by the earlier variable's label and then the new one's."""
        edge, direction = links[:, 0], links[:, 1, None, None]
        tables = self.pairwise if self.pairwise.dim() == 2 else self.pairwise[edge]
        return tables.where(direction > 0, tables.mT).masked_fill(direction == 0, 0)


def _lay_out(num_variables: int, edges: list[list[int]]) -> tuple[Tensor, Tensor, Tensor]:
    """Give each variable a slot in the frontier until its last neighbour has been added.

    Returns the slots `[V]`, the earlier neighbours' slots `[V, degree]`, and the links to them
    `[V, degree, 2]`: an edge, with 1 if it points to the new variable, -1 if away and 0 as padding.
    """
    earlier: list[list[tuple[int, int, int]]] = [[] for _ in range(num_variables)]
    last_use = list(range(num_variables))
    for edge, (i, j) in enumerate(edges):
        first, second = sorted((i, j))
        earlier[second].append((first, edge, 1 if i < j else -1))
        last_use[first] = max(last_use[first], second)
    slots: list[int] = []
    busy_until: list[int] = []
    for variable in range(num_variables):
        slot = next((s for s, end in enumerate(busy_until) if end <= variable), len(busy_until))
        busy_until[slot : slot + 1] = [last_use[variable]]
        slots.append(slot)
    degree = max(map(len, earlier))
    rows = [
        [(slots[other], *link) for other, *link in row] + [(0, 0, 0)] * (degree - len(row))
        for row in earlier
    ]
    table = torch.tensor(rows, dtype=torch.long).reshape(num_variables, degree, 3)
    return torch.tensor(slots), table[..., 0], table[..., 1:]


def _check_graph(unary: Tensor, edges: Tensor, pairwise: Tensor) -> None:
    if unary.dim() != 2 or 0 in unary.shape:
        raise ValueError(f"unary must have the shape [V, K], not {tuple(unary.shape)}.")
    size, labels = unary.shape
    if edges.dim() != 2 or edges.shape[1] != 2 or edges.is_floating_point():
        raise ValueError(f"edges must be integers [E, 2], not {edges.dtype} {tuple(edges.shape)}.")
    faulty = (edges[:, 0] == edges[:, 1]) | ((edges < 0) | (edges >= size)).any(1)
    if faulty.any():
        raise ValueError(
            f"An edge must join two different variables from 0 to {size - 1}, "
            f"not {edges[faulty][0].tolist()}."
        )
    if pairwise.shape not in ((labels, labels), (len(edges), labels, labels)):
        raise ValueError(
            f"pairwise must have the shape [K, K] or [E, K, K] = {(len(edges), labels, labels)}, "
            f"not {tuple(pairwise.shape)}."
        )
    if not ((unary < math.inf).all() and (pairwise < math.inf).all()):
        raise ValueError("Log potentials may be -inf, but not NaN or +inf.")
