"""The loop that Markov chain methods share: warm-up, thinning, progress, Ctrl-C and resuming."""

import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import torch

from torchsmc.core.base.generators import new_seed, random_state_restorer, seed_generators
from torchsmc.core.base.tree import Tree, tree_map
from torchsmc.core.stepping.settings import positive_int
from torchsmc.core.sweeping.collector import check_fits, size_in_bytes
from torchsmc.inference.common.progress import Reached, drive
from torchsmc.inference.common.saving import FilePath, resume_state, save_state
from torchsmc.inference.mcmc.chains import Chains

ChainState: TypeAlias = dict[str, Any]  # nested dicts of tensors

SAVE_EVERY_SECONDS = 30.0
# Generators keep 32 bits of a seed. Multiples of an odd number stay distinct modulo 2³².
_ITERATION_STRIDE = 2246822519


class Transition:
    """A Markov kernel on C chains at once. All that changes lives in the state, not on `self`."""

    #: What a checkpoint must have been saved with; plain data, with the name under "method".
    identity: Mapping[str, Any]
    device: torch.device
    names: tuple[str, ...] | None = None
    #: Whether other processes hold a part of the chains, and whether this one writes their file.
    is_shared = False
    writes = True

    def start(self) -> ChainState:
        """The state before the first iteration."""
        raise NotImplementedError

    def advance(self, state: ChainState, iteration: int) -> ChainState:
        """The next state. `state` must stay as it is: it is saved if this call is cut short."""
        raise NotImplementedError

    def draw(self, state: ChainState) -> dict[str, Tree]:
        """What to keep of a state: tensors `[C, *]` under the names of the fields of `Chains`."""
        raise NotImplementedError

    def report(self, state: ChainState) -> None:
        """Warn of whatever went wrong on the way to this last state."""

    def pool(self, parts: Tree) -> Tree:
        """A whole state, draws or flag from this process's part. All processes call it together."""
        return parts


@dataclass(frozen=True)
class Plan:
    """How long chains run, and where they are saved."""

    num_samples: int
    num_warmup: int
    thin: int = 1
    checkpoint: FilePath | None = None
    progress: bool = True

    def __post_init__(self) -> None:
        positive_int(self.num_samples, "num_samples")
        positive_int(self.thin, "thin")
        if not hasattr(self.num_warmup, "__index__") or self.num_warmup < 0:
            raise ValueError(f"num_warmup must be a whole number, not {self.num_warmup!r}.")

    @property
    def num_iterations(self) -> int:
        return self.num_warmup + self.num_samples * self.thin

    def draws_after(self, iterations: int) -> int:
        """How many draws have been kept after so many iterations."""
        return min(max(iterations - self.num_warmup, 0) // self.thin, self.num_samples)


@torch.no_grad()
def run_chains(transition: Transition, plan: Plan) -> Chains:
    """Run `transition`, from its checkpoint if there is one.

    Each iteration is seeded by its number and by one draw from torch's global generator, so a run
    that resumes gives the very draws of one that was never stopped.
    """
    seed = new_seed()
    rewind = random_state_restorer(transition.device)
    try:
        return _Run(transition, plan, seed).finish()
    finally:
        rewind()


class _Run:
    def __init__(self, transition: Transition, plan: Plan, seed: int) -> None:
        self.transition, self.plan = transition, plan
        self.method = transition.identity["method"]
        lengths = {"num_warmup": int(plan.num_warmup), "thin": int(plan.thin)}
        self.identity = {**transition.identity, **lengths}
        saved = resume_state(plan.checkpoint, self.identity, transition.device)
        self.seed = seed if saved is None else saved["seed"]
        self.reseed(-1)
        # One pair, replaced at a stroke, so that Ctrl-C never finds the two out of step.
        self.reached: tuple[int, ChainState] = (
            (0, transition.start()) if saved is None else (saved["iteration"], saved["state"])
        )
        self.draws = self.allocate(transition.draw(self.reached[1]))
        if saved is None:
            self.save()  # A path that cannot be written fails now, not after the work.
        else:
            earlier = tree_map(lambda leaf: leaf[:, : plan.num_samples], saved["draws"])
            tree_map(lambda new, all_: all_[:, : new.shape[1]].copy_(new), earlier, self.draws)

    def finish(self) -> Chains:
        plan, first = self.plan, self.reached[0]
        stopped = f"with {{value}} of {plan.num_samples} draws a chain"
        bar: dict[str, Any] = {
            "total": plan.num_iterations,
            "initial": first,
            "shown": plan.progress,
        }
        try:
            drive(self.method, self.iterate(), if_stopped=stopped, **bar)
        except BaseException:
            # After a fault, other processes are in no state to hand over their parts.
            if self.reached[0] > first and not self.transition.is_shared:
                self.save()
            raise
        if self.reached[0] > first:
            self.save()
        self.transition.report(self.reached[1])
        interrupted = self.reached[0] < plan.num_iterations
        return Chains(**self.kept(), names=self.transition.names, interrupted=interrupted)

    def iterate(self) -> Iterator[Reached[int]]:
        plan, first, saved_at = self.plan, self.reached[0], time.monotonic()
        yield Reached(count := plan.draws_after(first), first)
        for iteration in range(first, plan.num_iterations):
            self.reseed(iteration)
            state = self.transition.advance(self.reached[1], iteration)
            if plan.draws_after(iteration + 1) > count:
                self.keep(self.transition.draw(state), count)
                count += 1
            self.reached = iteration + 1, state
            yield Reached(count, iteration + 1, "warm-up" if iteration < plan.num_warmup else "")
            due = time.monotonic() - saved_at >= SAVE_EVERY_SECONDS
            if plan.checkpoint is not None and self.transition.pool(torch.tensor(due)):
                self.save()
                saved_at = time.monotonic()

    def keep(self, draw: dict[str, Tree], place: int) -> None:
        tree_map(lambda new, all_: all_[:, place].copy_(new), draw, self.draws)

    def reseed(self, iteration: int) -> None:
        seed_generators(self.seed + (iteration + 1) * _ITERATION_STRIDE, self.transition.device)

    def allocate(self, draw: dict[str, Tree]) -> dict[str, Tree]:
        count = self.plan.num_samples
        request, cure = f"Keeping {count:,} draws a chain", "Keep fewer, and raise thin."
        check_fits(size_in_bytes(draw) * count, request, cure, self.transition.device)
        return tree_map(lambda leaf: leaf.new_empty(len(leaf), count, *leaf.shape[1:]), draw)

    def kept(self) -> dict[str, Tree]:
        count = self.plan.draws_after(self.reached[0])
        if count == self.plan.num_samples:
            return self.transition.pool(self.draws)
        # `torch.save` would write the whole buffer behind a view.
        return self.transition.pool(tree_map(lambda leaf: leaf[:, :count].clone(), self.draws))

    def save(self) -> None:
        if self.plan.checkpoint is not None:
            content = {
                "seed": self.seed,
                "iteration": self.reached[0],
                "state": self.transition.pool(self.reached[1]),
                "draws": self.kept(),
                "num_samples": int(self.plan.num_samples),
                "names": self.transition.names,
            }
            if self.transition.writes:
                save_state(self.plan.checkpoint, self.identity, content)
