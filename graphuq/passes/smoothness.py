"""Finds the inputs that pass through a jump or a kink, where polynomials converge slowly."""

from collections import defaultdict
from collections.abc import Container, Sequence
from typing import Literal

from graphuq.ir.graph import COPULA, Graph, Loop, Node, Rolled, bits, nested
from graphuq.ir.ops import OPS
from graphuq.ir.ops.row import Smoothness

Kind = Literal["jump", "kink", "solver"]  # each includes those before it
_LEAST = {"jump": Smoothness.JUMP, "kink": Smoothness.KINK, "solver": Smoothness.UNKNOWN}


def rough_inputs(
    graph: Graph, masks: Sequence[int], outputs: Sequence[int], kind: Kind, idle: Container[int] = ()
) -> dict[int, Node]:
    """Return, for each such variable, the first operation of this kind whose place is not `idle`."""
    found: dict[int, Node] = {}
    seen = 0
    for index, operations in _needed(graph, outputs).items():
        counts = index not in idle and graph.nodes[index].source != COPULA and masks[index] & ~seen
        if counts and (rough := next(filter(None, (_rough(node, kind) for node in operations)), None)):
            found.update(dict.fromkeys(bits(masks[index] & ~seen), rough))
            seen |= masks[index]
    return found


def _needed(graph: Graph, outputs: Sequence[int]) -> dict[int, list[Node]]:
    """Return the operations at each place whose values reach the outputs, in order. A guard's value does not.

    Those of a rolled loop are the ones in its body that reach a result that is needed.
    """
    found, needed, results = {}, set(outputs), defaultdict[int, set[int]](set)
    for index in reversed(range(len(graph.nodes))):
        if index in needed:
            node = graph.nodes[index]
            found[index], operands = [node], node.operands[:1] if node.op == "assume" else node.operands
            if node.op == "result":
                results[operands[0]].add(node.parameter)
            elif isinstance(node.parameter, Rolled):
                found[index] = _needed_in_body(node.parameter, results[index])
                read = (inner.parameter for inner in found[index] if inner.op == "input")
                operands = tuple(operands[position] for position in read)
                found[index] = [inner for inner in found[index] if not inner.is_leaf]
            needed.update(operands)
    return dict(reversed(found.items()))


def _needed_in_body(loop: Loop, results: set[int]) -> list[Node]:
    while True:
        places = _needed(loop.body, [loop.body.outputs[position] for position in results])
        operations = [node for nodes in places.values() for node in nodes]
        carried = {node.parameter for node in operations if node.op == "input" and node.parameter < loop.carries}
        if carried <= results:
            return operations
        results = results | carried


def _rough(node: Node, kind: Kind) -> Node | None:
    if kind == "solver" and (call := next((inner for inner in nested([node]) if inner.call), None)):
        return call
    # The comparisons inside a `while` mostly steer an iteration, whose limit is smooth all the same.
    if node.op == "scan":
        return next(filter(None, (_rough(inner, kind) for inner in node.parameter.body.nodes)), None)
    return node if OPS[node.op].smoothness >= _LEAST[kind] else None
