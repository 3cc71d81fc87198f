"""Finds where a graph branches, divides or can leave a function's domain, and builds graphs that watch those places.

Only the cheap part of a graph is watched: what needs no solver and no long loop.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from enum import Enum, auto
from functools import partial
from typing import Any, NamedTuple

from graphuq.ir.builder import Builder
from graphuq.ir.graph import COPULA, Array, Graph, Node, ancestors, nested
from graphuq.ir.ops import OPS
from graphuq.ir.ops.pieces import PIECEWISE, Formula
from graphuq.ir.rewrite import inline
from graphuq.passes.cost import count_operations

LONG_WHILE = 1000  # steps. A point far in a tail may never end a loop, and would take them all.
INEQUALITIES = ("less", "less_equal", "greater", "greater_equal")
SIDE_STEP, SMALLEST_SIDE_STEP = 1e-14, 1e-100  # some tens of roundings; and from a threshold of 0

# For an operation with a restricted domain, a value that is negative outside it
DOMAINS: dict[str, Formula] = {
    **dict.fromkeys(("log", "log2", "log10", "sqrt", "power"), lambda e, a, *_: a),
    **dict.fromkeys(("arcsin", "arccos", "arctanh"), lambda e, a: e("subtract", 1.0, e("absolute", a))),
    "log1p": lambda e, a: e("add", a, 1.0),
    "arccosh": lambda e, a: e("subtract", a, 1.0),
}
# The operands whose zeros are an operation's zeros. A square hides a change of sign, and its operand shows it.
FACTORS = {"multiply": 2, "divide": 1, "square": 1, "sqrt": 1, "absolute": 1, "negative": 1, "power": 1}
KEEP_POSITIVE = ("add", "multiply", "divide", "square", "sqrt", "sum", "prod", "gather", "concat", "matmul")


class HazardKind(Enum):
    BRANCH = auto()  # the watched value is the number of a piece
    POLE = auto()  # it is a factor of a denominator
    DOMAIN = auto()  # it must not be negative


class Hazard(NamedTuple):
    kind: HazardKind
    place: int  # of the operation in the graph
    node: Node
    operands: tuple[int, ...]
    formula: Formula  # the watched value, from those operands
    mask: int  # the variables that it depends on


def costly_nodes(graph: Graph, most_work: float) -> list[int]:
    """Return the nodes that run a user's solver or a long `while`, or take more than this work at a point."""

    def is_costly(index: int, node: Node) -> bool:
        for inner in nested([node]):
            if inner.solver:
                return True
            if inner.op == "while" and inner.parameter.steps > LONG_WHILE and not inner.parameter.typical:
                return True
        return node.source != COPULA and count_operations(graph.nodes, [index]).work > most_work

    nodes = enumerate(graph.nodes)
    return [index for index, node in nodes if (node.shape or not OPS[node.op].elementwise) and is_costly(index, node)]


def find_hazards(graph: Graph, masks: Sequence[int], costly: Collection[int], positive: Sequence[bool]) -> list[Hazard]:
    """`positive` tells, for each input of the graph, whether it is known to be above zero."""
    nodes, late, safe = graph.nodes, set(costly), _positive_nodes(graph, positive)
    found: dict[tuple[HazardKind, Any], Hazard] = {}

    def add(kind: HazardKind, key: Any, place: int, operands: tuple[int, ...], formula: Formula) -> None:
        mask = masks[operands[0]] | masks[operands[-1]]
        if mask and late.isdisjoint(operands):
            found.setdefault((kind, key), Hazard(kind, place, nodes[place], operands, formula, mask))

    for place, node in enumerate(nodes):
        if not late.isdisjoint(node.operands):
            late.add(place)
        if node.source == COPULA:
            continue
        first = node.operands[:1]
        if node.op in PIECEWISE:
            add(HazardKind.BRANCH, place, place, node.operands, PIECEWISE[node.op].piece)
        if node.op in DOMAINS and not (first[0] in safe and not node.op.startswith("arc")):
            add(HazardKind.DOMAIN, place, place, first, DOMAINS[node.op])
        if node.op == "tan":
            add(HazardKind.POLE, place, place, first, lambda e, a: e("cos", a))
        if node.op == "divide" or (node.op == "power" and node.operands[1] not in safe):
            denominator = node.operands[node.op == "divide"]
            for factor in _factors(nodes, denominator, safe):
                add(HazardKind.POLE, (factor,), place, (factor,), lambda e, a: a)
    return list(found.values())


def _positive_nodes(graph: Graph, inputs: Sequence[bool]) -> set[int]:
    found: set[int] = set()
    for index, node in enumerate(graph.nodes):
        if node.is_leaf:
            positive = inputs[node.parameter] if node.op == "input" else (node.parameter.values > 0).all()
        elif node.op == "add" and not found.isdisjoint(node.operands):
            positive = all(i in found or graph.nodes[i].op in ("square", "absolute") for i in node.operands)
        else:
            operands = node.operands[:1] if node.op == "power" else node.operands
            keeps = node.op in KEEP_POSITIVE or node.op == "power"
            positive = node.op in ("exp", "exp2", "exp10", "cosh") or (keeps and found.issuperset(operands))
        if positive:
            found.add(index)
    return found


def _factors(nodes: Sequence[Node], root: int, safe: Collection[int]) -> list[int]:
    found, pending, seen = [], [root], set()
    while pending:
        if (index := pending.pop()) not in seen and index not in safe:
            seen.add(index)
            if nodes[index].op in FACTORS:
                pending += nodes[index].operands[: FACTORS[nodes[index].op]]
            else:
                found.append(index)
    return found


def _adder(builder: Builder) -> Formula:
    def add(op: str, *operands: Any) -> int:
        places = tuple(x if isinstance(x, int) else builder.constant(x) for x in operands)
        return builder.elementwise(op, places, OPS[op].shape([builder.nodes[place] for place in places], None))

    return add


def watching(graph: Graph, arguments: int, hazards: Sequence[Hazard]) -> Graph:
    """Return the graph of the hazards' watched values."""
    builder = Builder()
    inputs, wanted = [builder.input() for _ in range(arguments)], [o for hazard in hazards for o in hazard.operands]
    copies = dict(zip(wanted, inline(builder, graph, inputs, outputs=wanted), strict=True))
    return builder.extract(inputs, [h.formula(_adder(builder), *map(copies.get, h.operands)) for h in hazards])


def either_side(graph: Graph, arguments: int, place: int, outputs: Sequence[int]) -> Graph | None:
    """Return the graph of some outputs just below a comparison's threshold, and then just above it.

    The later operand is replaced by the other, moved a little. That needs an inequality of two numbers.
    """
    node, builder = graph.nodes[place], Builder()
    if node.op not in INEQUALITIES or node.shape or any(graph.nodes[i].boolean for i in node.operands):
        return None
    kept, replaced = sorted(node.operands, key=lambda index: (graph.nodes[index].op != "constant", index))
    add, inputs = _adder(builder), [builder.input() for _ in range(arguments)]
    (threshold,) = inline(builder, graph, inputs, outputs=[kept])
    step = add("add", add("multiply", add("absolute", threshold), SIDE_STEP), SMALLEST_SIDE_STEP)
    sides = ({kept: threshold, replaced: add(op, threshold, step)} for op in ("subtract", "add"))
    return builder.extract(inputs, [o for s in sides for o in inline(builder, graph, inputs, outputs=outputs, given=s)])


def cheap_part(
    graph: Graph,
    arguments: int,
    costly: Sequence[int],
    stand_in: Callable[[Node], Array],
    pieces: Mapping[int, tuple[Array, Array]],
) -> Graph:
    """Return the graph with a constant for each costly result. The costly nodes' arguments are further outputs.

    `pieces` confines some piecewise operations, by their places, to a range of their pieces.
    """
    builder, nodes = Builder(), graph.nodes
    add, inputs = _adder(builder), [builder.input() for _ in range(arguments)]
    results = [i for i, node in enumerate(nodes) if node.op == "result" and node.operands[0] in costly]
    given = {i: builder.constant(stand_in(nodes[i])) for i in (*costly, *results) if not nodes[i].body}
    read = [operand for index in costly for operand in nodes[index].operands if not nodes[operand].is_leaf]
    read += [operand for index in costly for operand in nodes[index].operands if nodes[operand].op == "input"]
    wanted = [*graph.outputs, *dict.fromkeys(read)]
    needed = set(ancestors(nodes, wanted, lambda index: index not in given))
    copy = partial(inline, builder, graph, inputs, given=given)
    for place in sorted(needed & pieces.keys()):
        rule, operands = PIECEWISE[nodes[place].op], copy(outputs=nodes[place].operands)
        given.update(zip(nodes[place].operands, operands, strict=True))
        piece = add("minimum", add("maximum", rule.piece(add, *operands), pieces[place][0]), pieces[place][1])
        given[place] = rule.on_piece(add, piece, *operands)
    return builder.extract(inputs, copy(outputs=wanted))
