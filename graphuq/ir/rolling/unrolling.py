"""Writes the loops that were rolled out again, for what can only follow straight-line code."""

from graphuq.ir import arrays
from graphuq.ir.builder import Builder
from graphuq.ir.graph import Graph, Node, Rolled
from graphuq.ir.rewrite import inline, rewrite


def unrolled_size(graph: Graph) -> int:
    """Return the number of nodes that the rolled loops stand for."""
    loops = (node.parameter for node in graph.nodes if isinstance(node.parameter, Rolled))
    return sum(loop.steps * (len(loop.body.nodes) + unrolled_size(loop.body)) for loop in loops)


def unrolled(graph: Graph) -> Graph:
    return rewrite(graph, _unroll) if unrolled_size(graph) else graph


def _unroll(builder: Builder, node: Node, operands: tuple[int, ...]) -> list[int] | None:
    if not isinstance(loop := node.parameter, Rolled):
        return None
    carried, streams, invariants = loop.split(operands)
    tables, history = [arrays.positions(builder.nodes[stream].shape) for stream in streams], []
    for step in range(loop.steps):
        rows = [arrays.gather(builder, stream, table[step]) for stream, table in zip(streams, tables, strict=True)]
        outputs = inline(builder, loop.body, [*carried, *rows, *invariants], _unroll)
        carried = outputs[: loop.carries]
        history.append(outputs[loop.carries :])
    columns = zip(zip(*history, strict=True), loop.results[loop.carries :], strict=True)
    return [*carried, *(arrays.assemble(builder, column, arrays.positions(shape)) for column, (shape, _) in columns)]
