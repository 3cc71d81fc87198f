"""Copies a graph, with a loop in the place of each run of steps."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np

from graphuq.ir import arrays
from graphuq.ir.builder import Builder
from graphuq.ir.graph import Array, Graph, Node, Rolled, Shape, ancestors, nested
from graphuq.ir.loops import MOST_STORED, results_of
from graphuq.ir.ops import OPS
from graphuq.ir.rolling.search import find_runs
from graphuq.ir.rolling.steps import Log, Operand, Run

LONG_GRAPH = 5000  # operations, which take 0.2 s to copy and print. The graph checks look at any shorter graph whole.
LONG_BODY = 500  # once a graph has been rolled, so are those of its parts that are longer than this
LEAST_SAVING = 0.25  # of the nodes; to copy a graph once more takes about this share of compiling it


def rolled(builder: Builder, inputs: Sequence[int], outputs: Sequence[int], longest: int = LONG_GRAPH) -> Graph:
    """Do as `builder.extract`, but roll the repeated steps of a graph with more than `longest` operations.

    A graph with a solver or an emulator is left as it is, since its form decides the points that a store holds.
    """
    while len(builder.log) > 4 * longest and not _has_solver(builder):
        log = Log(builder, outputs)
        size = np.count_nonzero(log.live & log.new)
        runs = find_runs(log) if size > longest else []
        if sum(run.saving for run in runs) <= LEAST_SAVING * size:
            break
        copy = _Copy(log, runs, inputs, outputs)
        if len(copy.builder.log) >= len(builder.log):
            break
        builder, inputs, outputs, longest = copy.builder, copy.inputs, copy.outputs, LONG_BODY
    return builder.extract(inputs, outputs)


def _has_solver(builder: Builder) -> bool:
    kinds = (Node(op, (), parameter, shape, False, None) for op, parameter, shape, *_ in builder.sites)
    return any(node.op in ("external", "emulated") for node in nested(kinds))


def _argument(builder: Builder, like: Node, mask: int) -> int:
    index = builder.input(like.shape, like.boolean)
    builder.variables[index] = mask  # of the model's inputs, by which steps are told apart
    return index


def _added(builder: Builder, node: Node, operands: tuple[int, ...]) -> int:
    builder.source = node.source
    if OPS[node.op].elementwise:
        return builder.elementwise(node.op, operands, node.shape)
    if node.op == "gather":
        return arrays.gather(builder, operands[0], node.parameter.values)
    return builder.add(node.op, operands, node.parameter, node.shape, node.boolean)


class _Loop:
    """A run of steps, with what it reads from the rest of the graph, and what that reads from it."""

    def __init__(self, run: Run) -> None:
        self.run, self.count = run, run.stop - run.start
        self.wanted: dict[int, set[int]] = defaultdict(set)  # by slot, the steps whose values are read outside
        self.finals: dict[int, int] = {}  # by slot, in the copy: its value at the last step,
        self.collected: dict[int, int] = {}  # and at all steps

    def outside(self, operand: Operand) -> list[int]:
        """Return an operand's first values if it is carried, its value if that never changes, or all its values."""
        nodes = operand.nodes[self.run.start : self.run.stop]
        if operand.slot is not None:
            return nodes[: operand.lag].tolist()
        return (nodes if (nodes != nodes[0]).any() else nodes[:1]).tolist()

    def operands(self) -> Iterable[Operand]:
        return {id(operand): operand for some in self.run.steps.operands.values() for operand in some}.values()

    def pieces(self) -> list[Run]:
        """Return the run without its last steps, if nothing reads them.

        A loop collects a value at all its steps or none. If that is too much, one ends wherever a value is read.
        """
        steps, start, stop = self.run
        sizes = {slot: steps.body[slot].size for slot, wanted in self.wanted.items() if wanted != {stop - 1}}
        read = sum(size * len(self.wanted[slot]) for slot, size in sizes.items())
        ends = sorted({step + 1 for wanted in self.wanted.values() for step in wanted})
        if self.count * sum(sizes.values()) <= max(MOST_STORED, 2 * read):
            ends = ends[-1:]
        return [run for pair in pairwise([start, *ends]) if (run := Run(steps, *pair)).saving]


class _Copy:
    def __init__(self, log: Log, runs: list[Run], inputs: Sequence[int], outputs: Sequence[int]) -> None:
        self.log, self.nodes, self.builder = log, log.nodes, Builder()
        self.inputs = [_argument(self.builder, self.nodes[index], log.builder.variables[index]) for index in inputs]
        self.copies = dict(zip(inputs, self.inputs, strict=True))
        while True:
            reads, needed = self._plan(runs, outputs)
            planned, runs = runs, [run for loop in self.loops for run in loop.pieces()]
            if runs == planned:
                break
        # The original order is kept, so that an outer loop's steps repeat in the new log.
        firsts = [int(log.results[: run.span[0]].max(initial=-1)) + 1 for run in runs]
        *earlier, rest = np.split(np.array(needed), np.searchsorted(needed, firsts))
        for loop, before, read in zip(self.loops, earlier, reads, strict=True):
            self._copy([*before.tolist(), *read])
            self._close(loop)
        self._copy(rest.tolist())
        self.outputs = list(map(self._value, outputs))

    def _plan(self, runs: list[Run], outputs: Sequence[int]) -> tuple[list[list[int]], list[int]]:
        """Return the nodes that each loop reads, and all that are to be copied. Note what is wanted of each loop."""
        self.loops = list(map(_Loop, runs))
        places = np.full((3, len(self.nodes)), -1)  # of each covered node: its loop, step and slot
        for number, (steps, start, stop) in enumerate(runs):
            rows, slots = np.nonzero(steps.covered[start:stop])
            values = ~np.isin(slots, [slot for slot, node in steps.body.items() if node.body])
            rows, slots = rows[values] + start, slots[values]
            places[:, steps.results[slots, rows]] = np.full_like(rows, number), rows, slots
        self.owners, self.places = places[0].tolist(), places[1:].T
        reads = [
            sorted({index for operand in loop.operands() for index in self._sources(loop.outside(operand))})
            for loop in self.loops
        ]
        found = ancestors(self.nodes, [*outputs, *(i for read in reads for i in read)], lambda i: self.owners[i] < 0)
        for index, (step, slot) in zip(found, self.places[found].tolist(), strict=True):
            if self.owners[index] >= 0:
                self.loops[self.owners[index]].wanted[slot].add(step)
        return reads, [index for index in found if self.owners[index] < 0]

    def _sources(self, indices: Sequence[int]) -> list[int]:
        """Return the nodes that these values are taken from. Many values are gathered at once, and not one by one."""
        if len(indices) == 1:
            return list(indices)
        nodes, owners = self.nodes, self.owners
        read = (i for i in indices if nodes[i].op != "constant")
        return [nodes[i].operands[0] if nodes[i].op == "gather" and owners[i] < 0 else i for i in read]

    def _copy(self, roots: Sequence[int]) -> None:
        owners, copies = self.owners, self.copies
        for index in ancestors(self.nodes, roots, lambda i: owners[i] < 0 and i not in copies):
            if owners[index] < 0 and index not in copies:
                node = self.nodes[index]
                if node.op == "concat" and any(owners[operand] >= 0 for operand in node.operands):
                    self.builder.source = node.source
                    copies[index] = self._joined(node.operands, node.shape)
                else:
                    copies[index] = _added(self.builder, node, tuple(map(self._value, node.operands)))

    def _in_loop(self, index: int) -> tuple[int, int]:
        """Return the result that holds a covered node's value, and the row of it."""
        loop, (step, slot) = self.loops[self.owners[index]], self.places[index].tolist()
        return (loop.collected[slot], step - loop.run.start) if slot in loop.collected else (loop.finals[slot], 0)

    def _value(self, index: int) -> int:
        if index not in self.copies:
            node = self.nodes[index]
            if self.owners[index] >= 0:
                result, row = self._in_loop(index)
                self.copies[index] = arrays.gather(self.builder, result, row * node.size + arrays.positions(node.shape))
            else:  # a constant or a gather, which `_sources` passed over
                self.copies[index] = _added(self.builder, node, tuple(map(self._value, node.operands)))
        return self.copies[index]

    def _joined(self, indices: Sequence[int], shape: Shape) -> int:
        """Return the values of these nodes, end to end in one array."""
        nodes, builder = self.nodes, self.builder
        constants = [nodes[index].parameter.values for index in indices if nodes[index].op == "constant"]
        table = np.array(constants) if len({c.shape for c in constants}) < 2 else np.concatenate(constants, axis=None)
        if len(constants) == len(indices):
            return builder.constant(table.reshape(shape))
        starts, end = ({builder.constant(table): 0}, table.size) if constants else ({}, 0)
        taken, positions = 0, list[int]()
        within: Iterable[int] | Array
        for index in indices:
            node = nodes[index]
            size = node.size
            if node.op == "constant":
                positions += range(taken, taken := taken + size)
                continue
            if self.owners[index] >= 0:
                piece, row = self._in_loop(index)
                within = range(row * size, (row + 1) * size)
            elif node.op == "gather":
                piece, within = self._value(node.operands[0]), node.parameter.values.ravel().tolist()
            else:
                piece, within = self._value(index), range(size)
            if piece not in starts:
                starts[piece], end = end, end + builder.nodes[piece].size
            positions += map(starts[piece].__add__, within)
        return arrays.assemble(builder, list(starts), np.array(positions).reshape(shape))

    def _close(self, loop: _Loop) -> None:
        (steps, _, stop), nodes, body = loop.run, self.nodes, Builder()
        self.builder.source = source = next(iter(steps.body.values())).source

        def argument(nodes_by_step: Array) -> int:
            last = int(nodes_by_step[stop - 1])
            return _argument(body, nodes[last], self.log.builder.variables[last])

        # The body's arguments, each with its operand. A carry also has the slot, or else the argument, that follows it.
        carries: list[tuple[int, int, int, int | None]] = []
        streams, invariants, arguments = {}, {}, {}
        for operand in loop.operands():
            read, first = loop.outside(operand), nodes[operand.nodes[0]]
            if operand.slot is not None:
                later = None
                for initial in reversed([*read, *read[-1:] * (operand.lag - len(read))]):
                    carries.append((argument(operand.nodes), self._value(initial), operand.slot, later))
                    later = arguments[id(operand)] = carries[-1][0]
            elif first.op == "constant" and (operand.nodes == operand.nodes[0]).all():
                arguments[id(operand)] = _added(body, first, ())
            else:
                index = arguments[id(operand)] = argument(operand.nodes)
                if len(read) == 1:
                    invariants[index] = self._value(read[0])
                else:
                    streams[index] = self._joined(read, (loop.count, *first.shape))
        values: dict[int, int] = {}
        for slot, node in steps.body.items():
            read = [
                values[o.slot] if o.slot is not None and not o.lag else arguments[id(o)] for o in steps.operands[slot]
            ]
            values[slot] = _added(body, node, tuple(read))

        collected = sorted(slot for slot, wanted in loop.wanted.items() if wanted != {stop - 1})
        carried = {slot: position for position, (_, _, slot, later) in enumerate(carries) if later is None}
        for slot in sorted(loop.wanted.keys() - {*collected, *carried}):  # only its last value is read
            carried[slot], node = len(carries), steps.body[slot]
            unused = self.builder.constant(np.zeros(node.shape, bool if node.boolean else float))
            carries.append((argument(steps.results[slot]), unused, slot, None))
        following = [values[slot] if later is None else later for _, _, slot, later in carries]
        given = {carry[0]: carry[1] for carry in carries} | streams | invariants
        graph = rolled(body, list(given), [*following, *(values[slot] for slot in collected)], LONG_BODY)
        parameter = Rolled(graph, len(carries), len(streams), loop.count, loop.count * steps.stored(stop - 1))
        self.builder.source = source
        results = results_of(self.builder, self.builder.add("scan", tuple(given.values()), parameter, ()))
        loop.finals = {slot: results[position] for slot, position in carried.items()}
        loop.collected = dict(zip(collected, results[len(carries) :], strict=True))
