"""Finds where a graph of rates passes from one smooth piece to another.

The graph is the body of an `ode` node. Its arguments are the state, the time and the invariants.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from graphuq.frontend.recording import Recording, tracing
from graphuq.frontend.surface.lookup import search
from graphuq.frontend.traced import Traced, apply, lift
from graphuq.ir.graph import Graph, Node, ancestors, union
from graphuq.ir.ops import OPS
from graphuq.ir.ops.pieces import PIECEWISE
from graphuq.ir.ops.row import Smoothness
from graphuq.ir.rewrite import inline

STATE, TIME = 1, 2  # the arguments' bits
SEARCHES = ("interp", "interpolation", "searchsorted")
# A step compares the pieces at its two ends, so a level must not cross and return in between. Steps therefore also end
# where these operations turn. For each, the number of the monotonic piece that its operands lie on:
TURNS: dict[str, Callable[..., Any]] = {
    "sin": lambda a: np.floor(a / np.pi + 0.5),
    "cos": lambda a: np.floor(a / np.pi),
    "tan": lambda a: np.floor(a / np.pi + 0.5),
    "multiply": lambda a, b: 1.0 * (a < 0) + 2.0 * (b < 0),
    **dict.fromkeys(("square", "power", "cosh", "tanh"), lambda a, *_: 1.0 * (a < 0)),
}
PERIODIC = ("sin", "cos", "tan")


class Switch(NamedTuple):
    node: Node
    arguments: int  # the bits of those that it depends on
    piece: Any  # numbers that are constant on each piece
    level: Any  # smooth values of the same shape, which reach fixed levels where the pieces meet


def time_pieces(body: Graph) -> Graph | None:
    """Return the graph of a vector that changes at each jump, kink or turn that the state has no part in."""
    nodes = body.nodes
    levels = set(ancestors(nodes, [i for i, node in enumerate(nodes) if _is_switch(node)]))
    # Outside a level, a turn may be the centre or the edge of a smooth pulse. To stop in each period of a smooth
    # forcing would more than double the time.
    periodic: list[bool] = []
    for node in nodes:
        periodic.append(node.op in PERIODIC or any(periodic[operand] for operand in node.operands))

    def selects(index: int) -> bool:
        return _is_switch(nodes[index]) or (nodes[index].op in TURNS and (index in levels or not periodic[index]))

    return _graph_of(body, selects, lambda switch: switch.arguments & (STATE | TIME) == TIME, ["piece"])


def jumps(body: Graph) -> Graph | None:
    """Return the graph of two vectors, the pieces and the levels of the jumps, in the order of their operations."""
    return _graph_of(
        body,
        lambda index: _is_switch(body.nodes[index]),
        lambda s: s.arguments & (STATE | TIME) and OPS[s.node.op].smoothness == Smoothness.JUMP,
        ["piece", "level"],
    )


def piece_of(op: str, elementwise: Callable[..., Any], *operands: Any) -> Any:
    return TURNS[op](*operands) if op in TURNS else PIECEWISE[op].piece(elementwise, *operands)


def _is_switch(node: Node) -> bool:
    return node.op in PIECEWISE or node.op in SEARCHES


def _graph_of(
    body: Graph, selects: Callable[[int], bool], keep: Callable[[Switch], Any], fields: list[str]
) -> Graph | None:
    if not (found := [body.nodes[index] for index in ancestors(body.nodes, body.outputs[:1]) if selects(index)]):
        return None
    recording, declared = Recording(), {node.parameter: node for node in body.inputs}
    builder = recording.builder
    likes = [declared.get(position) for position in range(max(declared, default=-1) + 1)]
    inputs = [builder.input(like.shape, like.boolean) if like else builder.input() for like in likes]
    with tracing(recording):
        if not (switches := list(filter(keep, _switches(body, found, recording, inputs)))):
            return None
        vectors = [np.concatenate([getattr(switch, field).reshape(-1) for switch in switches]) for field in fields]
        return builder.extract(inputs, [lift(vector).node for vector in vectors])


def _switches(body: Graph, found: list[Node], recording: Recording, inputs: list[int]) -> Iterator[Switch]:
    builder = recording.builder
    wanted = [operand for node in found for operand in node.operands]
    copies = dict(zip(wanted, inline(builder, body, inputs, outputs=wanted), strict=True))
    for node in found:
        operands = [Traced(recording, copies[operand]) for operand in node.operands]
        arguments = [builder.variables[operand.node] for operand in operands]
        if node.op == "multiply" and not all(bits & TIME for bits in arguments):
            continue  # a multiple of the time does not turn
        with recording.labelled(node.source):
            piece, level = _of_search(node, *operands) if node.op in SEARCHES else _of_elementwise(node, *operands)
            level = lift(np.broadcast_to(level, piece.shape))
        yield Switch(node, union(arguments), piece, level)


def _of_elementwise(node: Node, a: Any, b: Any = 0.0) -> tuple[Any, Any]:
    piece = piece_of(node.op, apply, *(a, b)[: len(node.operands)])
    quotient = node.op in ("floor_divide", "remainder", "fmod")
    return piece, a / b if quotient else {"copysign": b, "heaviside": a, "power": a}.get(node.op, a - b)


def _of_search(node: Node, *operands: Any) -> tuple[Any, Any]:
    (table, x), side = (operands[1::-1], "right") if node.op == "interp" else (operands, node.parameter)
    if table.recording.builder.value(table.node) is not None:
        return search(table, x, side), x
    level = x[..., None] - table  # each entry can move by itself
    return 1.0 * (level >= 0 if side == "right" else level > 0), level
