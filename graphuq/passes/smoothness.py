"""Finds the inputs that pass through a jump or a kink, where polynomials converge slowly."""

from collections.abc import Container, Sequence
from typing import Literal

from graphuq.ir.graph import COPULA, Graph, Node, ancestors, bits, nested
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
    nodes = [node._replace(operands=node.operands[:1]) if node.op == "assume" else node for node in graph.nodes]
    for index in ancestors(nodes, outputs):
        counts = index not in idle and graph.nodes[index].source != COPULA
        if counts and masks[index] & ~seen and (rough := _rough(graph.nodes[index], kind)):
            found.update(dict.fromkeys(bits(masks[index] & ~seen), rough))
            seen |= masks[index]
    return found


def _rough(node: Node, kind: Kind) -> Node | None:
    if kind == "solver" and (call := next((inner for inner in nested([node]) if inner.call), None)):
        return call
    # The comparisons inside a `while` mostly steer an iteration, whose limit is smooth all the same.
    if node.op == "scan":
        return next(filter(None, (_rough(inner, kind) for inner in node.parameter.body.nodes)), None)
    return node if OPS[node.op].smoothness >= _LEAST[kind] else None
