"""Obtains a model's program, and answers what methods ask about one. Each answer is kept with the program."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import Any

from graphuq.backends.code import PlanCode
from graphuq.frontend.external import External, Settings
from graphuq.frontend.model import Model, program_of
from graphuq.frontend.program import Output, Program
from graphuq.frontend.recording import Recording, tracing
from graphuq.frontend.traced import Traced
from graphuq.ir.graph import Array, Call, Graph, Node, Shape, ancestors, bits, mask_of, nested, union
from graphuq.passes.cost import CostByDependency
from graphuq.passes.emulators import values_only
from graphuq.passes.interactions import interacting_sets
from graphuq.passes.partition import Subgraph
from graphuq.passes.plan import Groups, make_plan
from graphuq.passes.roots import lower_roots
from graphuq.passes.smoothness import Kind, rough_inputs
from graphuq.passes.sorts import lower_sorts
from graphuq.probability import Empirical
from graphuq.probability.space import Space
from graphuq.solvers.layout import layout_of


def program_for(model: Model, independent: bool = False) -> Program:
    """Return the program that is planned and run for a model."""
    return lowered(program_of(model, independent))


def with_graph(like: Program, graph: Graph) -> Program:
    """Return a program of the same inputs. All the graph's outputs are values, so a failed point raises no error."""
    outputs = tuple(Output(None, graph.nodes[node].shape) for node in graph.outputs)
    return replace(like, graph=graph, outputs=outputs, checks=(), derived={})


def lowered(traced: Program) -> Program:
    def make() -> Program:
        return replace(traced, graph=lower_roots(lower_sorts(values_only(traced.graph))), derived={})

    return traced.remember("lowered", make)


def opaque_program(
    function: Callable[..., Array], name: str, seconds: float, variables: Sequence[str], outputs: Sequence[Output]
) -> Program:
    """Return a program of one node. The function takes columns, and returns all the components by point."""
    settings = Settings(layout_of([output.shape for output in outputs]), internal=True, direct=True)
    recording = Recording()
    inputs = [recording.builder.input() for _ in variables]
    with tracing(recording):
        values = External(function, name, seconds, True, settings)(*(Traced(recording, node) for node in inputs))
    graph = recording.builder.extract(inputs, [value.node for value in values])
    return Program(graph, tuple(variables), (), tuple(outputs), ())


def part_program(whole: Program, part: Subgraph) -> Program:
    """Return the program of a part. Any statuses are ordinary outputs of it."""
    graph = part.graph
    outputs = tuple(Output(None, graph.nodes[index].shape) for index in graph.outputs)
    return Program(graph, tuple(whole.variables[v] for v in part.variables), whole.parameters, outputs, ())


@dataclass(frozen=True, eq=False)
class TracedModel:
    """A program, matched to the variables and outputs of a study. A multifidelity study has one for each fidelity."""

    name: str
    program: Program
    sources: tuple[int | float, ...]  # for each input of its graph: a position among the study's variables, or a value
    outputs: tuple[int | None, ...]  # for each output of the study: its position among the program's, if it has it
    fidelity: Mapping[str, Any] = field(default_factory=dict)

    def uses(self, outputs: Sequence[int] | None = None) -> set[int]:
        """Return the study's variables on which some of the program's outputs depend, or any output or status."""
        masks = output_masks(self.program)
        needed = union(masks if outputs is None else [masks[output] for output in outputs])
        return {source for place in bits(needed) if isinstance(source := self.sources[place], int)}


def component_slices(outputs: Sequence[Output]) -> list[slice]:
    """Return where each output lies, when the components of all are put in a row."""
    ends = accumulate(output.size for output in outputs)
    return [slice(end - output.size, end) for output, end in zip(outputs, ends, strict=True)]


def cost_by_dependency(program: Program) -> CostByDependency:
    return program.remember(
        "cost", lambda: CostByDependency(program.graph, len(program.variables), len(program.parameters))
    )


def work_of(program: Program) -> float:
    """Return the work of one run, in additions."""
    return cost_by_dependency(program).total.work


def output_masks(program: Program) -> list[int]:
    """Return the variables that each output depends on, and then each status."""
    return cost_by_dependency(program).output_masks


def used_variables(program: Program) -> list[int]:
    return bits(union(output_masks(program)))


def solver_variables(program: Program) -> list[int]:
    """Return the variables that reach the arguments of an external call outside any loop."""
    costs = cost_by_dependency(program)
    return bits(union(mask for node, mask in zip(costs.graph.nodes, costs.masks, strict=True) if node.call))


def counts_for_solvers(program: Program, space: Space) -> list[int]:
    """Return the discrete variables that reach a solver in a number that no continuous variable is part of.

    Measured samples are left out: they describe a continuous quantity.
    """
    laws = enumerate(space.independent)
    discrete = mask_of(v for v, law in laws if law.germ.discrete and not isinstance(law, Empirical))
    if not (discrete and calls_of(program)):
        return []
    costs = cost_by_dependency(program)
    nodes = costs.graph.nodes
    arguments = [o for node in nodes if any(inner.call for inner in nested([node])) for o in node.operands]
    parts = ancestors(
        nodes, arguments, lambda index: nodes[index].op in ("concat", "gather") or bool(nodes[index].shape)
    )
    return bits(union(costs.masks[index] for index in parts if not costs.masks[index] & ~discrete))


def solvers_of_few_points(program: Program, space: Space) -> list[Call]:
    """Return the calls that no continuous variable reaches. Each of their runs stands for many points."""
    costs, discrete = cost_by_dependency(program), mask_of(v for v, d in enumerate(space.independent) if d._discrete)
    return [n.call for n, mask in zip(costs.graph.nodes, costs.masks, strict=True) if n.call and not mask & ~discrete]


def interactions_of(program: Program) -> list[list[int]]:
    """Return, for each output, the sets of variables that can act together on it."""
    sets = program.remember("interactions", lambda: interacting_sets(program.graph, len(program.variables)))
    return sets[: len(program.outputs)]


def rough_of(
    program: Program, kind: Kind = "kink", output: int | None = None, idle: frozenset[int] = frozenset()
) -> dict[int, Node]:
    """Return the variables that reach an output, or any, through an operation of this kind; and that operation.

    `idle` has the places of operations that are passed over, in the graph of `cost_by_dependency`.
    """
    costs = cost_by_dependency(program)
    outputs = costs.graph.outputs[: len(program.outputs)] if output is None else [costs.graph.outputs[output]]
    key = "rough", kind, output, idle
    return program.remember(key, lambda: rough_inputs(costs.graph, costs.masks, outputs, kind, idle))


def calls_of(program: Program) -> list[tuple[Call, list[Shape]]]:
    """Return each external node's call, with its arguments' shapes."""

    def within(graph: Graph) -> Iterator[tuple[Call, list[Shape]]]:
        for node in graph.nodes:
            if node.call:
                yield node.call, [graph.nodes[operand].shape for operand in node.operands]
            elif node.body:
                yield from within(node.body)

    return program.remember("calls", lambda: list(within(program.graph)))


def solvers_of(program: Program) -> list[tuple[Call, list[Shape]]]:
    """Return the calls of the user's solvers, without graphuq's own external functions."""
    return [(call, shapes) for call, shapes in calls_of(program) if not call.settings.internal]


def code_of(program: Program, groups: Groups) -> PlanCode:
    inputs = len(program.variables) + len(program.parameters)
    return program.remember(("code", groups), lambda: PlanCode(make_plan(program.graph, groups, inputs)))
