"""Chooses between the forward and the reverse sweep, from an estimate of the work of each."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

from graphuq.frontend.differentiation.activity import activity, loop_activity
from graphuq.ir.graph import Graph, bits
from graphuq.ir.ops import OPS

Mode = Literal["forward", "reverse"]

MOST_STORED = 100_000  # values per point that a loop may keep for its reverse sweep; 16 lanes of them fill 13 MB
LINEAR_WORK = 2  # additions for an element's tangent or cotangent, once the partial derivatives are known
GUESSED_STEPS = 10  # of a `while`, a root or an ODE


class _Work(NamedTuple):
    values: float
    forward: float
    reverse: float


def cheaper_mode(graph: Graph, sizes: Sequence[int], rows: int) -> Mode:
    """`sizes` has each argument's number of directions, and `rows` is the number of outputs' elements."""
    work = _work(graph, [bool(size) << place for place, size in enumerate(sizes)], sizes, rows)
    return "reverse" if rows < sum(sizes) and work.reverse < work.forward else "forward"


def _work(graph: Graph, arguments: Sequence[int], sizes: Sequence[int], rows: int) -> _Work:
    masks, values, forward, reverse = activity(graph, arguments), 0.0, 0.0, 0.0
    directions = {mask: sum(sizes[place] for place in bits(mask)) for mask in set(masks)}
    for node, mask in zip(graph.nodes, masks, strict=True):
        operands, given = [graph.nodes[i] for i in node.operands], [masks[i] for i in node.operands]
        moving = [(operand.size, directions[m]) for operand, m in zip(operands, given, strict=True) if m]
        work = OPS[node.op].cost(node, operands)[1]
        if node.body:
            loop, inner = node.parameter, _work(node.body, loop_activity(node, given)[0], sizes, rows)
            steps = loop.steps if node.op == "scan" else GUESSED_STEPS
            work, ahead, back = (
                steps * inner.values,
                steps * inner.forward,
                steps * (inner.reverse + rows * inner.values),
            )
            if node.op == "root":
                ahead, back = inner.forward, inner.reverse
            elif node.op in ("while", "ode"):  # it carries its whole Jacobian
                back = ahead * sum(size for size, _ in moving) / max(directions[mask], 1)
            elif steps * sum(operand.size for operand in operands[: loop.carries]) > MOST_STORED:
                back = math.inf
        elif node.call:
            differenced = 0 if node.call.settings.gradient else 2 * work
            ahead, back = differenced * sum(map(min, moving)), differenced * sum(size for size, _ in moving)
        else:
            linear = LINEAR_WORK * node.size if OPS[node.op].elementwise else work
            ahead, back = linear * directions[mask], linear * rows
        values, forward, reverse = values + work, forward + ahead, reverse + (back if mask else 0)
    return _Work(values, forward, reverse)
