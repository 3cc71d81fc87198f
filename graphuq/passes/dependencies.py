"""What each node depends on, through loop bodies too.

A loop is one node, yet its carried values may depend on different inputs. So loops are split first, into one loop
for each set of dependencies; after that, every node depends on just what its operands do.
"""

from collections import defaultdict
from collections.abc import Sequence

from graphuq.ir.builder import Builder
from graphuq.ir.graph import Graph, Node, ancestors, union
from graphuq.ir.loops import MOST_STORED, Carry, close_loop
from graphuq.ir.masks import mask_list
from graphuq.ir.rewrite import Results, copy_node, inline


def dependencies(graph: Graph, input_masks: Sequence[int]) -> tuple[Graph, list[int]]:
    """Return an equivalent graph with its loops split, and each node's union of the masks of its inputs."""
    if any(node.body for node in graph.nodes):
        splitter = _Splitter()
        inputs = [splitter.argument(Node("input", (), 0, (), False, None), mask) for mask in input_masks]
        graph = splitter.builder.extract(inputs, splitter.copy(graph, inputs))
    masks = mask_list(len(input_masks))
    for node in graph.nodes:
        mask = input_masks[node.parameter] if node.op == "input" else 0
        for operand in node.operands:
            mask |= masks[operand]
        masks.append(mask)
    return graph, masks


class _Splitter:
    def __init__(self) -> None:
        self.builder = Builder()
        self._masks: list[int] = []

    def mask(self, index: int) -> int:
        masks = self._masks
        for node in self.builder.nodes[len(masks) :]:
            masks.append(union(masks[operand] for operand in node.operands))
        return masks[index]

    def argument(self, like: Node, mask: int) -> int:
        index = self.builder.input(like.shape, like.boolean)
        self.mask(index)
        self._masks[index] = mask
        return index

    def copy(self, graph: Graph, arguments: Sequence[int]) -> list[int]:
        wanted = defaultdict(list)
        for node in graph.nodes:
            if node.op == "result":
                wanted[graph.nodes[node.operands[0]]].append(node.parameter)

        def split(builder: Builder, node: Node, operands: tuple[int, ...]) -> int | Results | None:
            if node.op in ("root", "ode"):  # its unknowns depend on each other, so it stays whole
                return copy_node(builder, node, operands)
            return _FISSION[node.op](_Fission(self, node, operands), wanted[node]) if node.body else None

        return inline(self.builder, graph, arguments, split)


class _Fission:
    """One loop, opened up in the builder and closed again as several."""

    def __init__(self, splitter: _Splitter, node: Node, operands: tuple[int, ...]) -> None:
        self.builder, self.mask, self.node, self.loop = splitter.builder, splitter.mask, node, node.parameter
        loop, nodes = self.loop, self.builder.nodes
        initial, wholes, invariants = loop.split(operands)
        rows = [splitter.argument(nodes[w]._replace(shape=nodes[w].shape[1:]), self.mask(w)) for w in wholes]
        masks = [self.mask(value) for value in initial]
        while True:  # a carried value depends on all that can reach it in any number of steps
            arguments = [splitter.argument(nodes[value], mask) for value, mask in zip(initial, masks, strict=True)]
            self.outputs = splitter.copy(loop.body, [*arguments, *rows, *invariants])
            condition = masks[0] if node.op == "while" else 0
            grown = [mask | self.mask(output) | condition for mask, output in zip(masks, self.outputs, strict=False)]
            if grown == masks:
                break
            masks = grown
        self.carries = list(map(Carry, arguments, initial, self.outputs))
        self.whole = dict(zip(rows, wholes, strict=True))  # a value in the body -> its values at all steps
        self.varying = union(self.builder.variables[argument] for argument in (*arguments, *rows))

    def varies(self, index: int) -> bool:
        return bool(self.builder.variables[index] & self.varying)

    def live(self, wanted: list[int]) -> tuple[list[int], list[int]]:
        """Return the carries and the body's nodes that the wanted results need."""
        carried = {carry.argument: position for position, carry in enumerate(self.carries)}
        positions = set(wanted) | ({0} if self.node.op == "while" else set())
        while True:
            body = ancestors(self.builder.nodes, [self.outputs[position] for position in positions], self.varies)
            needed = positions | {carried[index] for index in body if index in carried}
            if needed == positions:
                return sorted(positions & set(carried.values())), [index for index in body if self.varies(index)]
            positions = needed

    def close(self, carried: list[int], collected: list[int]) -> dict[int, int]:
        self.builder.source = self.node.source
        carries = [self.carries[position] for position in carried]
        streams = [(row, whole) for row, whole in self.whole.items() if self.varies(row)]
        op, loop = self.node.op, self.loop
        results = close_loop(self.builder, op, loop.steps, carries, streams, collected, self.varying, loop.like)
        self.whole.update(zip(collected, results[len(carried) :], strict=True))
        return dict(zip(carried, results, strict=False))

    def while_results(self, wanted: list[int]) -> dict[int, int]:
        """The number of steps varies, so no values are stored: each loop repeats what its condition needs."""
        by_mask = defaultdict(list)
        for position in wanted:
            by_mask[self.mask(self.carries[position].argument)].append(position)
        results = {}
        for positions in by_mask.values():
            finals = self.close(self.live(positions)[0], [])
            results.update({position: finals[position] for position in positions})
        return results

    def scan_results(self, wanted: list[int]) -> dict[int, int]:
        """An earlier loop collects, step by step, what a later one reads."""
        nodes, mask = self.builder.nodes, self.mask
        carried, body = self.live(wanted)
        ys = {position: self.outputs[position] for position in wanted if position >= self.loop.carries}
        uses = [(operand, index) for index in body for operand in nodes[index].operands]
        uses += [(self.carries[position].following, self.carries[position].argument) for position in carried]
        crossing = {value for value, user in uses if mask(value) != mask(user) and self.varies(value)}
        collected = sorted((crossing | set(ys.values())) - self.whole.keys())
        if self.loop.steps * sum(nodes[value].size for value in crossing - self.whole.keys()) > MOST_STORED:
            finals = self.close(carried, sorted(set(ys.values()) - self.whole.keys()))
        else:
            finals = {}
            carry_masks = {position: mask(self.carries[position].argument) for position in carried}
            for stage in sorted({*carry_masks.values(), *map(mask, collected)}, key=lambda m: (m.bit_count(), m)):
                positions = [position for position in carried if carry_masks[position] == stage]
                finals |= self.close(positions, [value for value in collected if mask(value) == stage])
        return finals | {position: self.whole[value] for position, value in ys.items()}


_FISSION = {"while": _Fission.while_results, "scan": _Fission.scan_results}
