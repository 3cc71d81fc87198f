"""Lowers the long sorts of a model with a solver to elementwise operations, as the short ones are traced.

That is far more work, but counted work has a say in the grid, and so in the points that a store holds.
"""

from graphuq.frontend.recording import Recording, tracing
from graphuq.frontend.surface.sorting import by_transposition
from graphuq.frontend.traced import Traced
from graphuq.ir.builder import Builder
from graphuq.ir.graph import Graph, Node, has_solver, nested
from graphuq.ir.rewrite import rewrite


def lower_sorts(graph: Graph) -> Graph:
    sorts = any(node.op == "sort" for node in nested(graph.nodes))
    return rewrite(graph, _lower) if sorts and has_solver(graph.nodes) else graph


def _lower(builder: Builder, node: Node, operands: tuple[int, ...]) -> int | None:
    if node.op != "sort":
        return None
    recording = Recording(builder=builder)
    recording.source = node.source
    with tracing(recording):
        return by_transposition(Traced(recording, operands[0])).node
