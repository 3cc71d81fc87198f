"""Rewrites of the `emulated` nodes, which hold an emulator's value, its error, and whether it extrapolates.

The graph that is run has only the values. The error graph has the errors too, and shows what they do to the outputs.
"""

from typing import NamedTuple

from graphuq.ir.builder import Builder
from graphuq.ir.graph import Graph, Node, Source, ancestors, has_solver, nested
from graphuq.ir.rewrite import inline, rewrite


class ErrorGraph(NamedTuple):
    """The graph takes one more input for each emulator: the multiple of its error to add. It calls no solver.

    Its outputs are the observed values, and then one flag for each of `flagged`.
    """

    graph: Graph
    emulators: list[Source | None]
    observed: list[list[int]]  # for each of the model's outputs, places among this graph's
    direct: list[bool]  # whether that is the output itself, and not the values that go on to meet a solver
    flagged: list[Source | None]
    hidden: list[Source | None]  # emulators that read a solver's result


def emulators_in(graph: Graph) -> list[Source | None]:
    """The nodes of one emulator have one source, which names it."""
    return list(dict.fromkeys(node.source for node in nested(graph.nodes) if node.op == "emulated"))


def inputs_of_emulators(graph: Graph) -> set[int]:
    """Return the positions of the graph's inputs that reach an emulator's arguments."""
    nodes = graph.nodes
    emulators = [index for index, node in enumerate(nodes) if any(inner.op == "emulated" for inner in nested([node]))]
    return {nodes[index].parameter for index in ancestors(nodes, emulators) if nodes[index].op == "input"}


def values_only(graph: Graph) -> Graph:
    if not emulators_in(graph):
        return graph
    return rewrite(graph, lambda builder, node, operands: operands[0] if node.op == "emulated" else None)


def error_graph(graph: Graph, inputs: int, outputs: int) -> ErrorGraph:
    """Take the number of the graph's inputs, and of its outputs that are no statuses."""
    nodes, emulated, solved = graph.nodes, set[int](), set[int]()
    for index, node in enumerate(nodes):
        if not emulated.isdisjoint(node.operands) or any(inner.op == "emulated" for inner in nested([node])):
            emulated.add(index)
        if not solved.isdisjoint(node.operands) or has_solver([node]):
            solved.add(index)
    frontier = {operand for index in solved for operand in nodes[index].operands} & emulated - solved
    watched = [
        sorted(frontier.intersection(ancestors(nodes, [output]))) if output in solved else [output]
        for output in graph.outputs[:outputs]
    ]
    places = {index: place for place, index in enumerate(sorted(set().union(*watched)))}
    marks = {index: node for index, node in enumerate(nodes) if node.op == "emulated"}
    flags = {node.operands[2]: node.source for index, node in marks.items() if index not in solved}
    builder, emulators = Builder(), emulators_in(graph)
    arguments = [builder.input() for _ in range(inputs + len(emulators))]

    def with_error(builder: Builder, node: Node, operands: tuple[int, ...]) -> int | None:
        if node.op != "emulated":
            return None
        value, error, _ = operands
        gain = arguments[inputs + emulators.index(node.source)]
        scaled = builder.elementwise("multiply", (gain, error), builder.nodes[error].shape)
        return builder.elementwise("add", (value, scaled), node.shape)

    copies = inline(builder, graph, arguments, with_error, outputs=[*places, *flags])
    return ErrorGraph(
        builder.extract(arguments, copies),
        emulators,
        [[places[index] for index in indices] for indices in watched],
        [output not in solved for output in graph.outputs[:outputs]],
        list(flags.values()),
        list(dict.fromkeys(node.source for index, node in marks.items() if index in solved)),
    )
