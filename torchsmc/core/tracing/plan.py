"""Splits the traced step into what runs once, what runs at each step, and the backward pass."""

from dataclasses import dataclass

from torch import Tensor, fx

from torchsmc.core.base.noise import Slot
from torchsmc.core.stepping.kernel import Outputs
from torchsmc.core.tracing import motion
from torchsmc.core.tracing.bounds import FAULTS, clamp_indices
from torchsmc.core.tracing.draws import Recipe, chain_draws, is_random
from torchsmc.core.tracing.errors import Untraceable
from torchsmc.core.tracing.flat import ANCESTORS, FlatStep, Named, name_all
from torchsmc.core.tracing.graphs import Stage, ancestors, descendants, extract, value_of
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
    constants: Named
    recipes: list[Recipe]
    slots: dict[str, Slot]
    layout: Outputs
    differentiable: frozenset[str]  # the names of the incoming gradients
    tensors_used: tuple[str, ...]  # the modules' tensors that the step reads
    largest: int  # the most elements in any of its tensors


def make_plan(step: FlatStep) -> Plan:
    """Trace `step` and split it."""
    graph, inputs, results, constants, num_select_nodes = _trace_all(step)
    forward_ends = (n for (stage, _), n in _returned(graph, results).items() if stage == "forward")
    faults = clamp_indices(graph, ancestors(forward_ends))
    motion.narrow_broadcasts(graph)
    nodes = {name: node for node, name in inputs.items()}
    fixed = {node: name for node, name in inputs.items() if name.startswith("fixed/")}
    due = max(
        (n for n in nodes if n.startswith("carry/") and n[6:].isdigit()), key=lambda n: int(n[6:])
    )

    recipes: list[Recipe] = []
    random = [node for node in graph.nodes if is_random(node)]
    select_draws = chain_draws(random[:num_select_nodes], nodes[due], recipes)
    draws = chain_draws(random[num_select_nodes:], nodes[due], recipes)
    returned = _returned(graph, results)
    graph.eliminate_dead_code(
        lambda n: n.op != "call_function" or n in (*select_draws, *draws, faults)
    )

    varying = descendants(graph, (inputs.keys() - fixed.keys()) | ({faults} if faults else set()))
    steady = motion.invariants(graph, fixed, varying | {graph.output_node()})
    loop_inputs = {node: name for node, name in inputs.items() if node not in fixed}
    loop_inputs |= {node: f"fixed/{index}" for index, node in enumerate(steady)}

    def part(kind: str) -> dict[str, fx.Node]:
        return {name: node for (stage, name), node in returned.items() if stage == kind}

    select = None
    if part("select"):
        # A draw that nothing uses must still be made, to leave the generator where eager does.
        unused = {f"scratch/{index}": node for index, node in enumerate(select_draws)}
        select = extract(loop_inputs, part("select") | unused)
    saved = {f"scratch/{index}": node for index, node in enumerate(draws)}
    saved |= {} if faults is None else {FAULTS: faults}
    backward = after = None
    if part("backward"):
        incoming = descendants(graph, (nodes[name] for name in step.gradients))
        if incoming.intersection(draws):
            raise Untraceable("its backward pass draws random numbers")
        backward, after, kept = _split_backward(
            graph, part("backward"), loop_inputs, fixed, draws, incoming, varying
        )
        saved |= kept
    return Plan(
        before=extract(fixed, {loop_inputs[node]: node for node in steady}),
        select=select,
        forward=extract(loop_inputs, part("forward") | saved),
        backward=backward,
        after=after,
        due=due,
        constants=constants,
        recipes=recipes,
        slots=step.slots,
        layout=step.layout,
        differentiable=frozenset(step.gradients),
        tensors_used=tuple(n for node, n in fixed.items() if node.users and n not in constants),
        largest=max(value_of(n).numel() for n in varying if isinstance(value_of(n), Tensor)),
    )


def _returned(graph: fx.Graph, names: list[tuple[str, str]]) -> dict[tuple[str, str], fx.Node]:
    return dict(zip(names, graph.output_node().args[0], strict=True))  # type: ignore[arg-type]


def _trace_all(
    step: FlatStep,
) -> tuple[fx.Graph, dict[fx.Node, str], list[tuple[str, str]], Named, int]:
    examples = step.inputs | step.gradients
    results: list[tuple[str, str]] = []

    def whole_step(*tensors: Tensor) -> list[Tensor]:
        values = dict(zip(examples, tensors, strict=True))
        stages = {"select": {ANCESTORS: step.select(values)} if ANCESTORS in values else {}}
        stages["forward"] = step.advance(values)
        stages["backward"] = step.differentiate(values, stages["forward"])
        results.extend((stage, name) for stage, named in stages.items() for name in named)
        return [stages[stage][name] for stage, name in results]

    module, tensors = trace(whole_step, list(examples.values()))
    constants = name_all("fixed/constant", tensors)
    graph = module.graph
    inputs = dict(zip(graph.find_nodes(op="placeholder"), examples | constants, strict=True))
    select_end = graph.output_node().args[0][0] if ANCESTORS in examples else None  # type: ignore[index]
    in_select = (
        sum(is_random(node) and node <= select_end for node in graph.nodes) if select_end else 0
    )
    return graph, inputs, results, constants, in_select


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
    totals = {name: node for name, node in gradients.items() if name.startswith("sum/")}
    each_step = {name: node for name, node in gradients.items() if name not in totals}
    summed = motion.summable(
        graph, set(totals.values()), set(each_step.values()), incoming, varying
    )
    sums = {node: f"sum/{index}" for index, node in enumerate(summed)}

    carried = [
        n for n, name in loop_inputs.items() if name.startswith("carry/") and n not in incoming
    ]
    saved = {node: f"row/saved{index}" for index, node in enumerate(carried + draws)}
    backward = extract(loop_inputs | saved, each_step | {name: node for node, name in sums.items()})
    kept = {
        name.replace("row/", "out/"): node
        for node, name in saved.items()
        if name in backward.inputs
    }
    return backward, extract(fixed | sums, totals), kept
