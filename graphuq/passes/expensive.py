"""Finds the values that are worth caching: those of solvers, of large operations, and of long runs of small ones.

Looking a value up costs microseconds, so cheaper operations are not cached, but repeated wherever they are read.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence

from graphuq.ir.graph import Call, Graph, Node, has_solver, union
from graphuq.ir.ops import OPS
from graphuq.passes.cost import count_operations, expected_steps
from graphuq.passes.partition import partition

EXPENSIVE = 1e4  # additions at one point: about the time of a look-up
LEAST_WORK_PER_VALUE = 8
MOST_CACHED = 16_384  # values at one point


def solver_calls(nodes: Sequence[Node]) -> Counter[Call]:
    """Return how often each of the user's solvers runs, at one point. The steps of a `while` are an estimate."""
    counts: Counter[Call] = Counter()
    for node in nodes:
        if node.solver:
            counts[node.solver] += 1
        elif node.body:
            counts.update({call: count * expected_steps(node) for call, count in solver_calls(node.body.nodes).items()})
    return counts


def expensive_parts(graph: Graph, masks: Sequence[int], variables: int) -> list[tuple[list[int], bool]]:
    """Return the values to cache of each part, and whether it calls a solver. A part follows those that it reads."""
    nodes = graph.nodes

    def worth_caching(computed: Sequence[int], exports: Sequence[int]) -> bool:
        width = sum(nodes[index].size for index in exports)
        least = max(EXPENSIVE, LEAST_WORK_PER_VALUE * width)
        return width <= MOST_CACHED and count_operations(nodes, computed).work >= least

    # A heavy node is a part by itself, and the lowest bit of its label says so. The next bits are a node's variables,
    # and the rest are the heavy nodes that lead to it.
    results = defaultdict(list)
    for index, node in enumerate(nodes):
        if node.op == "result":
            results[node.operands[0]].append(index)
    labels: list[int] = []
    heavy = 0
    for index, node in enumerate(nodes):
        label = masks[index] << 1 | union(labels[operand] for operand in node.operands) & ~1
        if node.op == "result":
            label = labels[node.operands[0]]
        elif has_solver([node]) or (
            (node.body or OPS[node.op].uses_blas) and worth_caching([index], results.get(index, [index]))
        ):
            heavy += 1
            label |= 1 << (variables + heavy) | 1
        labels.append(label)
    parts = partition(graph, [None if node.is_leaf else label for node, label in zip(nodes, labels, strict=True)])
    return [
        (part.exports, has_solver([nodes[part.nodes[0]]]))
        for label, part in sorted(parts.items(), key=lambda item: ((item[0] >> 1).bit_count(), not item[0] & 1))
        if part.exports and (label & 1 or worth_caching(part.nodes, part.exports))
    ]
