"""Merges the solvers that take several numbers out of one cut-out call's result, so that the call runs once."""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import replace
from itertools import accumulate

from graphuq.frontend.cut_out import CutOut, solver_of
from graphuq.ir import arrays
from graphuq.ir.builder import Builder
from graphuq.ir.graph import Call, Graph, Node, ancestors, nested
from graphuq.ir.rewrite import rewrite
from graphuq.solvers.layout import layout_of


def with_shared_runs(graph: Graph) -> Graph:
    places: dict[Node, tuple[Node, Call, int]] = {}  # the first node of its group, their call, and its first element
    for body in (graph, *(node.body for node in nested(graph.nodes) if node.body)):
        for group in _groups(body):
            call, starts = _merged(group), accumulate((node.size for node in group), initial=0)
            places |= {node: (group[0], call, start) for node, start in zip(group, starts, strict=False)}
    copies: dict[Node, int] = {}

    def rule(builder: Builder, node: Node, operands: tuple[int, ...]) -> int | None:
        if not node.call or node not in places:
            return None
        first, call, start = places[node]
        if node == first:
            copies[first] = builder.add("external", operands, call, call.shape)
        return arrays.gather(builder, copies[first], start + arrays.positions(node.shape))

    return rewrite(graph, rule) if places else graph


def _groups(graph: Graph) -> list[list[Node]]:
    """A later node joins the first of a group if the first runs wherever it does."""
    nodes = graph.nodes
    groups: dict[Hashable, list[tuple[set[int], list[Node]]]] = defaultdict(list)
    for node in nodes:
        if solver := solver_of(node):
            masks = {nodes[i].operands[1] for i in node.operands if nodes[i].op == "assume"}
            conjunction = ancestors(nodes, masks, lambda i: nodes[i].op == "logical_and")
            conditions = {i for i in conjunction if nodes[i].op != "logical_and"}
            unmasked = tuple(nodes[i].operands[0] if nodes[i].op == "assume" else i for i in node.operands)
            alike = groups[unmasked, solver.steps[0][0]]
            if group := next((group for needed, group in alike if needed <= conditions), None):
                group.append(node)
            else:
                alike.append((conditions, [node]))
    return [group for alike in groups.values() for _, group in alike if len(group) > 1]


def _merged(group: list[Node]) -> Call:
    first, solvers = group[0].parameter, [node.parameter.function.function for node in group]
    steps = {step[0]: step for solver in solvers for step in solver.steps}
    results, shapes = [s.results[0] for s in solvers], [node.parameter.settings.layout.shapes[0] for node in group]
    read_everywhere = {hole for hole, node in zip(results, group, strict=True) if node.operands == group[0].operands}
    optional = {hole: shape for hole, shape in zip(results, shapes, strict=True) if hole not in read_everywhere}
    function = replace(first.function, function=CutOut(solvers[0].arguments, list(steps.values()), results, optional))
    layout = layout_of(shapes)
    return replace(first, function=function, shape=layout.shape, settings=replace(first.settings, layout=layout))
