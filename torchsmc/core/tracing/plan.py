"""Splits the traced step into what runs once, what runs at each step, and the backward pass."""

from dataclasses import dataclass

import torch
from torch import Tensor, fx

from torchsmc.core.base.noise import Slot
from torchsmc.core.base.tree import Tree
from torchsmc.core.tracing import motion
from torchsmc.core.tracing.bounds import FAULTS, Checks
from torchsmc.core.tracing.draws import Recipe, chain_draws, is_random
from torchsmc.core.tracing.errors import Untraceable
from torchsmc.core.tracing.flat import ANCESTORS, FlatStep, Named, name_all
from torchsmc.core.tracing.graphs import Stage, descendants, extract, value_of
from torchsmc.core.tracing.trace import trace


@dataclass(frozen=True)
class Plan:
    """The graphs of one step. `flat.py` explains the names of their inputs and outputs."""

    before: Stage  # once: from the modules' tensors to what every step needs of them
    select: Stage | None  # at each step at which some sequence is due
    forward: Stage
    backward: Stage | None  # recomputes the step from what `forward` saved
    after: Stage | None  # once: from the sums of `backward` to the modules' gradients
    due: str  # the name of the carried flags that call for `select`
    constants: Named  # with all that is computed from them alone
    recipes: list[Recipe]
    slots: dict[str, Slot]
    layout: Tree  # of the carry and the outputs
    differentiable: frozenset[str]  # the names of the incoming gradients
    tensors_used: dict[str, int]  # the places of those of the modules' tensors that the step reads
    largest: int  # the most elements in any of its tensors
    precision: float  # the rounding error of its narrowest floats


def make_plan(step: FlatStep) -> Plan:
    """Trace `step` and split it."""
    graph, inputs, results, constants = _trace_all(step)
    checks = Checks(graph)
    faults = {
        stage: checks.count([node for node in graph.nodes if node.meta.get("part") == stage])
        for stage in ("select", "forward", "backward")
    }
    counted = {node for node in faults.values() if node is not None}
    motion.narrow_broadcasts(graph)
    nodes = {name: node for node, name in inputs.items()}
    fixed = {node: name for node, name in inputs.items() if name.startswith("fixed/")}
    carried = [name for name in nodes if name.startswith("carry/") and name[6:].isdigit()]
    due = carried[-1] if carried else "row/data0"  # In a first step, draws follow its time.

    recipes: list[Recipe] = []
    select_draws, draws = (
        chain_draws(
            [n for n in graph.nodes if is_random(n.target) and n.meta["part"] in stages],
            nodes[due],
            recipes,
        )
        for stages in (["select"], ["forward", "backward"])
    )
    returned = _returned(graph, results)
    graph.eliminate_dead_code(
        lambda n: n.op != "call_function" or n in (*select_draws, *draws, *counted)
    )

    varying = descendants(graph, (inputs.keys() - fixed.keys()) | counted)
    own = {node for node, name in fixed.items() if name not in constants}
    if step.is_first:  # It runs once, so nothing is gained by moving work out of it.
        varying |= descendants(graph, own) - own
    steady = motion.invariants(graph, fixed, varying | {graph.output_node()})
    loop_inputs = {node: name for node, name in inputs.items() if node not in fixed}
    loop_inputs |= {node: f"fixed/{index}" for index, node in enumerate(steady)}

    def part(kind: str) -> dict[str, fx.Node]:
        return {name: node for (stage, name), node in returned.items() if stage == kind}

    def faults_of(stage: str) -> dict[str, fx.Node]:
        node = faults[stage]
        return {} if node is None else {FAULTS + stage: node}

    select = None
    if part("select"):
        # A draw that nothing uses must still be made, to leave the generator where eager does.
        unused = {f"scratch/{index}": node for index, node in enumerate(select_draws)}
        select = extract(loop_inputs, part("select") | unused | faults_of("select"))
    saved = {f"scratch/{index}": node for index, node in enumerate(draws)}
    saved |= faults_of("forward")
    backward = after = None
    if part("backward"):
        incoming = descendants(graph, (nodes[name] for name in step.gradients))
        if incoming.intersection(draws):
            raise Untraceable("its backward pass draws random numbers")
        backward, after, kept = _split_backward(
            graph,
            part("backward") | faults_of("backward"),
            loop_inputs,
            fixed,
            draws,
            set() if step.is_first else incoming,
            varying,
        )
        saved |= kept
    tensors = [value for value in map(value_of, graph.nodes) if isinstance(value, Tensor)]
    changing = descendants(graph, own)
    with torch.no_grad(), torch.autocast(step.trial.device.type, enabled=False):
        folded = extract(fixed, {loop_inputs[n]: n for n in steady if n not in changing})(constants)
    return Plan(
        before=extract(fixed, {loop_inputs[node]: node for node in steady if node in changing}),
        select=select,
        forward=extract(loop_inputs, part("forward") | saved),
        backward=backward,
        after=after,
        due=due,
        constants=constants | folded,
        recipes=recipes,
        slots=step.slots,
        layout=step.layout,
        differentiable=frozenset(step.gradients),
        tensors_used={
            fixed[n]: int(fixed[n].removeprefix("fixed/own")) for n in sorted(own) if n.users
        },
        largest=max(value_of(n).numel() for n in varying if isinstance(value_of(n), Tensor)),
        precision=max(torch.finfo(t.dtype).eps for t in tensors if t.is_floating_point()),
    )


def _returned(graph: fx.Graph, names: list[tuple[str, str]]) -> dict[tuple[str, str], fx.Node]:
    return dict(zip(names, graph.output_node().args[0], strict=True))  # type: ignore[arg-type]


def _trace_all(
    step: FlatStep,
) -> tuple[fx.Graph, dict[fx.Node, str], list[tuple[str, str]], Named]:
    examples = step.inputs | step.gradients
    results: list[tuple[str, str]] = []

    def whole_step(*tensors: Tensor) -> list[Tensor]:
        values = dict(zip(examples, tensors, strict=True))
        stages = {}
        if ANCESTORS in values:
            step.trial.part = "select"
            stages["select"] = {ANCESTORS: step.select(values)}
        step.trial.part = "forward"
        stages["forward"] = step.advance(values)
        step.trial.part = "backward"
        stages["backward"] = step.differentiate(values, stages["forward"])
        results.extend((stage, name) for stage, named in stages.items() for name in named)
        return [stages[stage][name] for stage, name in results]

    graph, tensors = trace(whole_step, list(examples.values()), step.trial)
    constants = name_all("fixed/constant", tensors)
    inputs = dict(zip(graph.find_nodes(op="placeholder"), examples | constants, strict=True))
    return graph, inputs, results, constants


def _split_backward(
    graph: fx.Graph,
    gradients: dict[str, fx.Node],
    loop_inputs: dict[fx.Node, str],
    fixed: dict[fx.Node, str],
    draws: list[fx.Node],
    incoming: set[fx.Node],
    varying: set[fx.Node],
) -> tuple[Stage, Stage, dict[str, fx.Node]]:
    """The backward step, the stage after the loop, and the values that the forward step saves."""
    totals = {name: node for name, node in gradients.items() if name.startswith("sum/d")}
    each_step = {name: node for name, node in gradients.items() if name not in totals}
    summed = motion.summable(
        graph, set(totals.values()), set(each_step.values()), incoming, varying
    )
    sums = {node: f"sum/{index}" for index, node in enumerate(summed)}

    carried = [n for n, name in loop_inputs.items() if name.startswith("carry/") and name[6] != "d"]
    saved = {node: f"row/saved{index}" for index, node in enumerate(carried + draws)}
    backward = extract(loop_inputs | saved, each_step | {name: node for node, name in sums.items()})
    kept = {
        name.replace("row/", "out/"): node
        for node, name in saved.items()
        if name in backward.inputs
    }
    return backward, extract(fixed | sums, totals), kept
