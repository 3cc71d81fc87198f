"""The one driver that copies a graph through a rule.

Nodes are copied in order onto a Builder, which folds constants and shares subexpressions again. A rule may replace
any node, also inside the body of a loop or a root.
"""

from collections.abc import Callable, Mapping, Sequence

from graphuq.ir import arrays
from graphuq.ir.builder import Builder
from graphuq.ir.graph import Graph, Node, ancestors
from graphuq.ir.loops import Carry, close_loop, results_of
from graphuq.ir.ops import OPS
from graphuq.ir.verifier import verify

Results = Sequence[int] | Mapping[int, int]  # of a node with several results, by position

# A rule gets a node and the copies of its operands. It returns the node's replacement, or None for a plain copy.
Rule = Callable[[Builder, Node, tuple[int, ...]], int | Results | None]


def rewrite(graph: Graph, rule: Rule | None = None, *, outputs: Sequence[int] | None = None) -> Graph:
    """Return a graph with the same inputs that computes `outputs`, which are the graph's own by default."""
    builder = Builder()
    declared = {node.parameter: node for node in graph.inputs}
    inputs = [
        builder.input(declared[position].shape, declared[position].boolean) if position in declared else builder.input()
        for position in range(max(declared, default=-1) + 1)
    ]
    rewritten = builder.extract(inputs, inline(builder, graph, inputs, rule, outputs=outputs))
    return verify(rewritten) if rule else rewritten


def inline(
    builder: Builder,
    graph: Graph,
    arguments: Sequence[int] | Mapping[int, int],
    rule: Rule | None = None,
    *,
    outputs: Sequence[int] | None = None,
    given: Mapping[int, int] | None = None,
) -> list[int]:
    """Copy a graph onto a builder, applied to `arguments`, and return the copies of `outputs`.

    `given` maps nodes of the graph to nodes of the builder that stand for them. What only they need is not copied.
    """
    nodes, copies = graph.nodes, dict(given or {})
    wanted = graph.outputs if outputs is None else outputs
    whole = outputs is None and not copies
    results: dict[int, Results] = {}
    for index in range(len(nodes)) if whole else ancestors(nodes, wanted, lambda index: index not in copies):
        node = nodes[index]
        if index in copies:
            continue
        if node.op == "input":
            copies[index] = arguments[node.parameter]
        elif node.op == "result":
            copies[index] = results[node.operands[0]][node.parameter]
        else:
            operands = tuple([copies[operand] for operand in node.operands])
            builder.source = node.source
            copy = rule(builder, node, operands) if rule else None
            if copy is None:
                copy = copy_node(builder, node, operands, rule)
            if isinstance(copy, int):
                copies[index] = copy
            else:
                results[index] = copy
    return [copies[index] for index in wanted]


def copy_node(builder: Builder, node: Node, operands: tuple[int, ...], rule: Rule | None = None) -> int | Results:
    """Make a plain copy of a node. The rule is applied inside its body."""
    op = OPS[node.op]
    if node.body:
        return _copy_loop(builder, node, operands, rule)
    if op.elementwise:
        return builder.elementwise(node.op, operands, node.shape)
    if op.structural:
        return builder.add(node.op, operands, node.parameter, node.shape, node.boolean)
    if node.op == "gather":
        return arrays.gather(builder, operands[0], node.parameter.values)
    return builder.compute(node.op, operands, node.parameter, node.shape)


def _copy_loop(builder: Builder, node: Node, operands: tuple[int, ...], rule: Rule | None) -> Results:
    """Open the loop and close it again, which moves what has become invariant out of its body."""
    loop, nodes = node.parameter, builder.nodes
    initial, wholes, invariants = loop.split(operands)
    if rule is None and all(builder.value(operand) is None for operand in invariants):
        return results_of(builder, builder.add(node.op, operands, loop, ()))
    carried = [builder.input(nodes[value].shape, nodes[value].boolean) for value in initial]
    rows = [builder.input(nodes[whole].shape[1:], nodes[whole].boolean) for whole in wholes]
    outputs = inline(builder, loop.body, [*carried, *rows, *invariants], rule)
    builder.source = node.source
    carries, streams = list(map(Carry, carried, initial, outputs)), list(zip(rows, wholes, strict=True))
    return close_loop(builder, node.op, loop.steps, carries, streams, outputs[loop.carries :], kind=loop.like)
