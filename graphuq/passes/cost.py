"""What operations cost, and each input's sparsity ratio (Wang, Orndorff and Hwang, 2024, eq 43)."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

from graphuq.ir.graph import Graph, Node, bits, mask_of
from graphuq.ir.masks import mask_list, packed, unpacked
from graphuq.ir.ops import OPS
from graphuq.ir.ops.control import SECONDS_PER_ADDITION as SECONDS_PER_ADDITION
from graphuq.passes.dependencies import dependencies


@dataclass(frozen=True)
class OperationCount:
    operations: float = 0  # counted per element; a matrix factorisation or an external call is one
    work: float = 0  # weighted by cost, in additions
    nodes: float = 0  # executions of a node, whatever its size

    def __add__(self, other: "OperationCount") -> "OperationCount":
        return OperationCount(self.operations + other.operations, self.work + other.work, self.nodes + other.nodes)

    def __mul__(self, times: float) -> "OperationCount":
        times = times if times < 1e300 else math.inf  # a grid's size can exceed the range of a float
        return OperationCount(*(count and count * times for count in (self.operations, self.work, self.nodes)))


def expected_steps(node: Node) -> int:
    """A `while` ends when its data say so. Unless told, guess from its limit: 5 for Newton's method, 10 at most."""
    steps = node.parameter.steps
    return steps if node.op == "scan" else node.parameter.typical or max(1, min(10, steps // 20))


def count_operations(
    nodes: Sequence[Node], indices: Sequence[int], steps: Callable[[Node], int] = expected_steps
) -> OperationCount:
    """Return the cost of some of a graph's nodes, at one point."""
    operations = work = executions = 0.0
    for index in indices:
        node = nodes[index]
        op = OPS[node.op]
        cost = op.cost(node, () if op.elementwise else [nodes[operand] for operand in node.operands])
        operations, work = operations + cost[0], work + cost[1]
        if op.structural and (body := node.body):
            inner = count_operations(body.nodes, range(len(body.nodes)), steps) * steps(node)
            operations, work, executions = operations + inner.operations, work + inner.work, executions + inner.nodes
        elif node.operands:
            executions += 1
    return OperationCount(operations, work, executions)


class CostByDependency:
    """The cost of a graph at one point, by the set of variables that it depends on."""

    def __init__(self, graph: Graph, variables: int, parameters: int) -> None:
        self.variables, inputs = variables, (int(i < variables) << i for i in range(variables + parameters))
        self.graph, self.masks = dependencies(graph, mask_list(variables, inputs))
        members = defaultdict(list)
        for index, mask in enumerate(self.masks):
            members[packed(mask)].append(index)
        self._costs = {key: count_operations(self.graph.nodes, indices) for key, indices in members.items()}
        self.total = sum(self._costs.values(), OperationCount())
        self.output_masks = [self.masks[output] for output in self.graph.outputs]

    @cached_property
    def by_mask(self) -> dict[int, OperationCount]:
        return {unpacked(key): cost for key, cost in self._costs.items()}

    def repeated(self, points: Callable[[int], float]) -> OperationCount:
        """Return the cost if an operation runs as often as `points` says for its mask."""
        costs = (cost * points(unpacked(key)) for key, cost in self._costs.items() if cost.nodes or cost.work)
        return sum(costs, OperationCount())

    def sparsity_ratios(self) -> list[float]:
        """Return, for each variable, the share of the work that depends on it."""
        work = [0.0] * self.variables
        for mask, cost in self.by_mask.items():
            for variable in bits(mask):
                work[variable] += cost.work
        return [share / self.total.work if share else 0.0 for share in work]

    def on_grid(self, groups: Sequence[Sequence[int]], sizes: Sequence[int]) -> OperationCount:
        """Return the cost with AMTC: an operation runs once per node of the groups that it touches."""
        return self.repeated(grid_points(groups, sizes))


def grid_points(groups: Sequence[Sequence[int]], sizes: Sequence[int]) -> Callable[[int], int]:
    """Return a function from a mask of variables to the number of points on the axes that it touches."""
    singles, larger = defaultdict[int, list[int]](list), []
    for group, size in zip(groups, sizes, strict=True):
        if len(group) == 1:
            singles[size] += group
        else:
            larger.append((mask_of(group), size))
    alike = [(mask_of(variables), size) for size, variables in singles.items()]

    def points(mask: int) -> int:
        count = math.prod(size for group, size in larger if group & mask)
        return count * math.prod(size ** (variables & mask).bit_count() for variables, size in alike)

    return points


def count_by_op(nodes: Sequence[Node], indices: Sequence[int]) -> Counter[str]:
    """Return how often each operation runs, at one point."""
    counts: Counter[str] = Counter()
    for index in indices:
        node = nodes[index]
        if node.body:
            body = node.body.nodes
            counts.update({op: n * expected_steps(node) for op, n in count_by_op(body, range(len(body))).items()})
        elif operations := int(count_operations(nodes, [index]).operations):
            counts[node.op] += operations
    return counts
