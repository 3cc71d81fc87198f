"""Adds an output that says, at each point, whether a solver's run has failed there.

The outputs cannot tell: a comparison or a `where` turns the NaN of a failed run into an ordinary number.
"""

from collections.abc import Sequence

from graphuq.ir.builder import Builder
from graphuq.ir.graph import Call, Graph, Node, has_solver
from graphuq.ir.loops import Carry, close_loop
from graphuq.ir.rewrite import Results, inline


def with_failure_output(graph: Graph, input_count: int, reader: Call) -> Graph:
    """`reader` maps a solver's result to the number of its failure, or to 0. The new output is the first such number.

    The graph's roots must have been lowered to loops.
    """
    builder = Builder()
    inputs = [builder.input() for _ in range(input_count)]
    return builder.extract(inputs, _inlined(builder, graph, inputs, builder.constant(0.0), reader))


def _inlined(builder: Builder, graph: Graph, arguments: Sequence[int], failure: int, reader: Call) -> list[int]:
    """Return the copies of a graph's outputs, followed by the first failure, which may be the one given."""
    zero = builder.constant(0.0)

    def note(number: int) -> None:
        nonlocal failure
        has_failed = builder.elementwise("greater", (failure, zero))
        failure = builder.elementwise("where", (has_failed, failure, number))

    def rule(_: Builder, node: Node, operands: tuple[int, ...]) -> int | Results | None:
        if node.solver:
            result = builder.add(node.op, operands, node.parameter, node.shape, node.boolean)
            note(builder.add(node.op, (result,), reader, ()))
            return result
        if not has_solver([node]):
            return None
        loop, nodes = node.parameter, builder.nodes
        initial, wholes, invariants = loop.split(operands)
        carried = [builder.input(nodes[value].shape, nodes[value].boolean) for value in initial]
        rows = [builder.input(nodes[whole].shape[1:], nodes[whole].boolean) for whole in wholes]
        *outputs, after = _inlined(
            builder, loop.body, [*carried, *rows, *invariants], before := builder.input(), reader
        )
        builder.source = node.source
        carries = [*map(Carry, carried, initial, outputs), Carry(before, zero, after)]
        streams = list(zip(rows, wholes, strict=True))
        results = close_loop(builder, node.op, loop.steps, carries, streams, outputs[loop.carries :], kind=loop.like)
        note(results.pop(loop.carries))
        return results

    outputs = inline(builder, graph, arguments, rule)
    return [*outputs, failure]
