"""The graphs of a reverse sweep that follows the split into stages.

A sum over a grid is differentiated by some fixed inputs. Each output's own stage gives its derivatives by the values
that it reads. Their cotangents are summed over the axes that those values lack, and so each earlier stage is
reversed once per point of its own grid, however many fixed inputs there are.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from graphuq.frontend.control import scan
from graphuq.frontend.differentiation.activity import activity
from graphuq.frontend.differentiation.jacobians import jacobian
from graphuq.frontend.differentiation.site import or_zeros, value_of
from graphuq.frontend.differentiation.sweeps import reverse
from graphuq.frontend.recording import Recording, current, tracing
from graphuq.frontend.traced import Traced, lift
from graphuq.ir.builder import Builder
from graphuq.ir.graph import Call, Graph, ancestors, bits, mask_of
from graphuq.ir.rewrite import inline
from graphuq.ir.verifier import verify
from graphuq.passes.partition import Received
from graphuq.passes.plan import Groups

UNROLLED_SEEDS = 4  # the mean and std of two components; more are the steps of a loop

Pack = tuple[int, tuple[int, ...]]  # a stage's label, and some of its nodes, whose elements lie end to end


class ReversedStage(NamedTuple):
    """The graph receives the cotangents of `exports` by seed, and then each pack that it `reads`.

    It returns the cotangents of each pack in `targets`, by seed.
    """

    graph: Graph
    exports: Pack
    reads: list[Pack]
    targets: list[Pack]


def reversed_directions(graph: Graph, by: Sequence[int]) -> int:
    """An ODE is reversed through its whole Jacobian. Return the most columns that any would need."""
    count = max([node.parameter for node in graph.inputs], default=-1) + 1
    active = activity(graph, [int(position in by) for position in range(count)])
    equations = [node.operands[:1] + node.operands[2:] for node in graph.nodes if node.op == "ode"]
    return max((sum(graph.nodes[i].size for i in operands if active[i]) for operands in equations), default=0)


class AdjointGraphs:
    """Takes a graph with its loops split, and the variables of each node. A stage's label has a bit for each axis.

    `graph` runs on the grid. Its outputs are the `pointwise` nodes, then the `tabulated` ones, then each entry of
    `slopes` (a pointwise node's derivatives by a pack), then each pack of `held`. The `stages` are in reverse order.
    With `direct`, the slopes are by the fixed inputs themselves, which suits a few of them and many outputs.
    """

    def __init__(
        self,
        split: Graph,
        masks: Sequence[int],
        groups: Groups,
        by: Sequence[int],
        pointwise: Sequence[int],
        tabulated: Sequence[int],
        seeds: int,
        direct: bool,
    ) -> None:
        self.split, self.nodes, self.seeds, self._axes = split, split.nodes, seeds, list(map(mask_of, groups))
        self._count = max([node.parameter for node in split.inputs], default=-1) + 1
        known = {mask: self._label(mask) for mask in set(masks)}
        self.labels = [known[mask] for mask in masks]
        self.active = activity(split, [int(position in by) for position in range(self._count)])
        self.sources = {node.parameter: i for i, node in enumerate(self.nodes) if node.op == "input" and self.active[i]}
        self._source = next((node.source for node in reversed(self.nodes) if node.source), None)

        cuts = [self._reads([node], direct) if self.active[node] else [] for node in pointwise]
        self.stages = self._reversed_stages({*tabulated, *(node for cut in cuts for node in cut)})
        self.held = self.packs({node for stage in self.stages for _, nodes in stage.reads for node in nodes})
        self.slopes: list[tuple[int, Pack]] = []
        with tracing(self._recording()), np.errstate(all="ignore"):
            builder = current().builder
            inputs = [builder.input() for _ in range(self._count)]
            wanted = sorted(
                {*pointwise, *tabulated, *(n for nodes in (*cuts, *dict(self.held).values()) for n in nodes)}
            )
            copies = dict(zip(wanted, map(value_of, inline(builder, split, inputs, outputs=wanted)), strict=True))
            found = [self._slopes(place, *pair, copies) for place, pair in enumerate(zip(pointwise, cuts, strict=True))]
            outputs = [value for value, _ in found] + [copies[node] for node in tabulated]
            outputs += [slope for _, slopes in found for slope in slopes]
            outputs += [_packed([copies[node] for node in nodes]) for _, nodes in self.held]
            self.graph = verify(builder.extract(inputs, [output.node for output in outputs]))

    def _label(self, variables: int) -> int:
        return mask_of(axis for axis, group in enumerate(self._axes) if group & variables)

    def _recording(self) -> Recording:
        recording = Recording()
        recording.source = self._source
        return recording

    def packs(self, nodes: Any) -> list[Pack]:
        by_label = defaultdict(list)
        for node in sorted(nodes):
            by_label[self.labels[node]].append(node)
        return [(label, tuple(members)) for label, members in by_label.items()]

    def _reads(self, exports: Sequence[int], whole: bool = False) -> list[int]:
        """Return the inputs and the other stages' values from which a stage, or the whole graph, computes these."""

        def inside(index: int) -> bool:
            return not self.nodes[index].is_leaf and (whole or self.labels[index] == self.labels[exports[0]])

        return [i for i in ancestors(self.nodes, exports, inside) if not inside(i) and self.nodes[i].op != "constant"]

    def _between(self, reads: Sequence[int], exports: Sequence[int]) -> Graph:
        builder = Builder()
        given = {index: builder.input(self.nodes[index].shape, self.nodes[index].boolean) for index in reads}
        return builder.extract(list(given.values()), inline(builder, self.split, {}, outputs=exports, given=given))

    def _slopes(
        self, place: int, node: int, reads: list[int], copies: dict[int, Traced]
    ) -> tuple[Traced, list[Traced]]:
        """Return a node's value, and its derivatives in packs that depend on the same axes."""
        if not (by := [position for position, read in enumerate(reads) if self.active[read]]):
            return copies[node], []
        (value,), (blocks,) = jacobian(self._between(reads, [node]), [copies[read] for read in reads], [0], by)
        alike: dict[tuple[int, int], dict[int, Traced]] = defaultdict(dict)
        for position, block in zip(by, blocks, strict=True):
            axes = self._label(current().builder.variables[block.node])
            alike[self.labels[reads[position]], axes][reads[position]] = block
        self.slopes += [(place, (label, tuple(found))) for (label, _), found in alike.items()]
        return value, [_packed(list(found.values()), value.size) for found in alike.values()]

    def _reversed_stages(self, first: set[int]) -> list[ReversedStage]:
        pending: dict[int, set[int]] = defaultdict(set)
        stages: list[ReversedStage] = []
        new = sorted(first)
        while True:
            for node in new:
                if self.active[node] and not self.nodes[node].is_leaf:
                    pending[self.labels[node]].add(node)
            if not pending:
                return stages
            label = max(pending, key=lambda label: (len(bits(label)), label))
            exports = tuple(sorted(pending.pop(label)))
            stages.append(self._reversed_stage((label, exports), new := self._reads(exports)))

    def _reversed_stage(self, exports: Pack, read: list[int]) -> ReversedStage:
        reads, targets = self.packs(read), self.packs(node for node in read if self.active[node])
        order = [node for _, nodes in reads for node in nodes]
        with tracing(self._recording()), np.errstate(all="ignore"):
            builder = current().builder
            point = builder.input()

            def received(position: int, nodes: Sequence[int], *leading: int) -> Traced:
                shape = (*leading, sum(self.nodes[node].size for node in nodes))
                call = Call(Received(position, False), "an earlier part", None, shape, True, None)
                return value_of(builder.add("external", (point,), call, shape))

            arguments = [x for n, (_, pack) in enumerate(reads, 1) for x in self._unpacked(received(n, pack), pack)]
            active = [bool(self.active[node]) for node in order]
            _, pull_back = reverse(self._between(order, exports[1]), arguments, active, True)

            def pulled(_: None, row: Traced) -> tuple[None, list[Traced]]:
                found = dict(zip(order, pull_back(self._unpacked(row, exports[1])), strict=True))
                return None, [_packed([or_zeros(found[n], self.nodes[n].shape) for n in pack]) for _, pack in targets]

            rows = received(0, exports[1], self.seeds)
            if self.seeds <= UNROLLED_SEEDS:
                outputs = [np.stack(parts) for parts in zip(*(pulled(None, row)[1] for row in rows), strict=True)]
            else:
                outputs = scan(pulled, None, rows)[1]
            graph = builder.extract([point], [lift(output).node for output in outputs])
        return ReversedStage(verify(graph), exports, reads, targets)

    def _unpacked(self, pack: Traced, nodes: Sequence[int]) -> list[Traced]:
        values, start = [], 0
        for node in (self.nodes[index] for index in nodes):
            value = pack[start : (start := start + node.size)].reshape(node.shape)
            values.append(value != 0 if node.boolean else value)
        return values


def _packed(values: Sequence[Traced], *leading: int) -> Traced:
    return lift(np.concatenate([value.astype(float).reshape(*leading, -1) for value in values], axis=-1))
