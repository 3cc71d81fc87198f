"""Finds the nodes that need derivatives, and those at which a zero must outweigh a NaN."""

from collections.abc import Sequence

from graphuq.ir.graph import Graph, Node, union
from graphuq.ir.ops import OPS
from graphuq.ir.ops.row import PIECEWISE_CONSTANT, Trait


def activity(graph: Graph, arguments: Sequence[int]) -> list[int]:
    """Take a set of directions for each argument, as bits, and return those in which each node may change."""
    masks: list[int] = []
    results: dict[int, list[int]] = {}
    for index, node in enumerate(graph.nodes):
        operands = [masks[operand] for operand in node.operands]
        if node.op == "input":
            mask = arguments[node.parameter]
        elif node.op == "result":
            mask = results[node.operands[0]][node.parameter]
        elif node.body:
            results[index] = loop_activity(node, tuple(operands))[1]
            mask = union(results[index])
        else:
            mask = 0 if OPS[node.op].derivative == PIECEWISE_CONSTANT else union(operands)
        masks.append(0 if node.boolean else mask)
    return masks


def loop_activity(node: Node, operands: Sequence[int]) -> tuple[list[int], list[int]]:
    """Return the directions of each argument of the body, and of each result."""
    loop, body = node.parameter, node.parameter.body
    if node.op == "root":  # the solution does not depend on the guess, and the residual there stays zero
        arguments = [0] * loop.carries + list(operands[loop.carries :])
        return arguments, [activity(body, arguments)[body.outputs[0]]] + [0] * len(body.outputs)
    if node.op == "ode":  # the times at which it fails have no derivatives
        return [union(operands), *operands[1:]], [union(operands)] + [0] * (len(loop.results) - 1)
    arguments = list(operands)
    while True:
        masks = activity(body, arguments)
        outputs = [masks[output] for output in body.outputs]
        carried = [a | b for a, b in zip(arguments[: loop.carries], outputs, strict=False)]
        if carried == arguments[: loop.carries]:
            return arguments, carried + outputs[loop.carries :]
        arguments[: loop.carries] = carried


def near_selection(graph: Graph) -> list[bool]:
    """Mark the nodes that lead to a selection or follow from one.

    A selection makes exact zeros, which may meet a NaN or an infinity: the unused side of a `where`, or the slope of
    sqrt(max(x, 0)). So does a constant factor with zeros, as in sqrt(length * np.linspace(0, 1)). Elsewhere such a
    product has no known value, as for cbrt(x**3) at 0, and stays NaN.
    """

    def selects(node: Node) -> bool:
        if node.op in ("multiply", "divide", "matmul"):
            factors = (graph.nodes[operand] for operand in node.operands)
            return any(factor.op == "constant" and not factor.parameter.values.all() for factor in factors)
        return Trait.SELECTS in OPS[node.op].traits or node.body is not None

    before = list(map(selects, graph.nodes))
    after = before.copy()
    for index, node in enumerate(graph.nodes):
        after[index] = after[index] or any(after[operand] for operand in node.operands)
    for index in reversed(range(len(before))):
        if before[index]:
            for operand in graph.nodes[index].operands:
                before[operand] = True
    return [a or b for a, b in zip(before, after, strict=True)]
