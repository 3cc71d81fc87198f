"""Lays out repeated operations as a table, with a row for each step and a column, or slot, for each operation."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from graphuq.ir.builder import Builder
from graphuq.ir.graph import Array, Node, Rolled, ancestors
from graphuq.ir.loops import MOST_STORED

FEWEST_STEPS = 6
LOOP_NODES = 50  # a loop takes about as long to build, split and print as so many nodes
LONGEST_LAG = 32  # a value that is read so many steps later takes as many carries
NEEDED_SHARE = 0.9  # an operation that fewer of the steps need stays outside, so that the loop adds little work
WARM_UP_SHARE = 0.02  # of the steps: the first ones may depend on fewer inputs than the rest, at the same small price


class Log:
    """A builder's log as arrays, and the nodes that some outputs need."""

    def __init__(self, builder: Builder, outputs: Sequence[int]) -> None:
        self.builder, self.nodes, self.kinds = builder, builder.nodes, list(builder.sites)
        live = bytearray(len(self.nodes))
        for output in outputs:
            live[output] = True
        for index in reversed(range(len(live))):
            if live[index]:
                for operand in self.nodes[index][1]:
                    live[operand] = True
        table = np.fromiter(builder.log, np.int64, len(builder.log)).reshape(-1, 4).T
        self.sites, self.results, self.first, self.last = np.ascontiguousarray(table)
        self.live = np.frombuffer(live, bool)[self.results]
        identity = (self.results == self.first) | (self.results == self.last)  # such as x * 1
        self.new = ~identity & (np.diff(np.maximum.accumulate(self.results), prepend=-1) > 0)
        self.needed = self.live & (self.new | identity)  # neither dead, nor shared with an earlier entry
        self.creator = np.full(len(live), -1)  # of each node, the entry that added it
        self.creator[self.results[self.new]] = np.flatnonzero(self.new)
        self.masks = np.fromiter(list.__iter__(builder.variables), object, len(live))  # perhaps packed


class Operand(NamedTuple):
    """What a slot reads at each step. With a `slot`, that is its value `lag` steps before; else it is from outside."""

    nodes: Array
    slot: int | None = None
    lag: int = 0


class Steps:
    """`entries` has the log's entries by step and slot. `body` has the slots that a loop would run.

    A run of steps can be a loop if it starts no earlier than `earliest` says for any of them.
    """

    def __init__(self, log: Log, entries: Array) -> None:
        needed = log.needed[entries].sum(axis=1)  # the outputs may need only part of the last steps
        entries = entries[: np.flatnonzero(needed >= NEEDED_SHARE * np.median(needed))[-1] + 1]
        self.log, self.entries, self.count = log, entries, len(entries)
        self.results = np.ascontiguousarray(log.results[entries].T)  # by slot and step
        self.earliest = np.zeros(self.count, int)
        self.body = self._body()
        self.covered = np.zeros(entries.shape, bool)  # the nodes that a loop stands in for
        self.covered[:, list(self.body)] = log.new[entries[:, list(self.body)]]
        self.lags: list[int] = []  # of the operands that most steps take from an earlier one
        self.operands: dict[int, list[Operand]] = {}
        self._outside: list[tuple[Array, Array]] = []  # steps, and the nodes that they read from outside
        known: dict[bytes, Operand] = {}
        for slot in self.body:
            self.operands[slot] = []
            for nodes in self._operand_nodes(slot):
                if (key := nodes.tobytes()) not in known:
                    known[key] = self._operand(nodes, slot)
                self.operands[slot].append(known[key])
            known[self.results[slot].tobytes()] = Operand(self.results[slot], slot)
        if self.body:
            self._break_at_feedback()
            self._break_at_new_dependencies()

    def _body(self) -> dict[int, Node]:
        log, entries, nodes = self.log, self.entries, self.log.nodes
        needed = log.needed[entries].sum(axis=0)
        body, loops = {}, set()
        for slot, site in enumerate(log.sites[entries[0]].tolist()):
            (op, parameter, shape, _, source), results = log.kinds[site], self.results[slot]
            inside, node = needed[slot] >= NEEDED_SHARE * self.count - 1, nodes[results[0]]
            if op == "result":  # it stays with its loop
                inside = log.first[entries[:, slot]].tobytes() in loops
            elif op == "gather" and inside:  # a step with another table cannot be in the loop
                parameter = nodes[results[self.count // 2]].parameter
                others = np.flatnonzero([nodes[index].parameter != parameter for index in results.tolist()])
                if inside := len(others) * FEWEST_STEPS <= self.count:
                    self.earliest[others] = others + 1
            if inside:
                body[slot] = Node(op, (), parameter, shape, node.boolean, source)
                loops |= {results.tobytes()} if body[slot].body else set()
        return body

    def _operand_nodes(self, slot: int) -> Sequence[Array]:
        log, entries = self.log, self.entries[:, slot]
        arity = log.kinds[log.sites[entries[0]]][3]
        if arity > 2:
            return list(np.array([log.nodes[index].operands for index in self.results[slot].tolist()]).T)
        return [log.first[entries], log.last[entries]][:arity]

    def place(self, nodes: Array) -> tuple[Array, Array]:
        """Return the step and slot that cover each node. The step is -1 for any other node."""
        flat, creators = self.entries.ravel(), self.log.creator[nodes]
        found = np.minimum(np.searchsorted(flat, creators), flat.size - 1)
        steps, slots = np.divmod(found, self.entries.shape[1])
        return np.where((flat[found] == creators) & self.covered.ravel()[found], steps, -1), slots

    def _operand(self, nodes: Array, reader: int) -> Operand:
        """Take the slot and lag that explain most steps. Any other step must read its operand from outside."""
        rows, width = np.arange(self.count), self.entries.shape[1]
        if nodes.max() < self.results[:, 0].min():
            return Operand(nodes)
        steps, slots = self.place(nodes)
        votes = ((rows - steps) * width + slots)[steps >= 0]
        if votes.size:
            choices, counts = np.unique(votes, return_counts=True)
            lag, slot = divmod(int(choices[counts.argmax()]), width)
            others = lag + np.flatnonzero(nodes[lag:] != self.results[slot, : self.count - lag])
            if lag + len(others) <= self.count / 2:
                self.lags.append(lag)
                if lag <= LONGEST_LAG and (lag or slot < reader):
                    self.earliest[others] = np.maximum(self.earliest[others], others - lag + 1)
                    rows = np.concatenate([rows[:lag], others])
                    self._outside.append((rows, nodes[rows]))
                    return Operand(nodes, slot, lag)
        self._outside.append((rows, nodes))
        return Operand(nodes)

    def _break_at_feedback(self) -> None:
        """What a loop reads from outside must be ready before its first step."""
        if not self._outside:
            return
        rows, read = map(np.concatenate, zip(*self._outside, strict=True))
        distinct, places = np.unique(read, return_inverse=True)
        first = int(self.results.T[self.covered].min(initial=len(self.log.nodes)))
        nodes, latest = self.log.nodes, np.full(max(int(distinct[-1]) + 1 - first, 0), -1)
        covered = self.results.T[self.covered] - first
        latest[covered[covered < latest.size]] = np.nonzero(self.covered)[0][covered < latest.size]
        steps = latest.tolist()  # from the node `first` on, the last step that each depends on
        for index in ancestors(nodes, distinct.tolist(), lambda i: i >= first and steps[i - first] < 0):
            if index >= first and steps[index - first] < 0:
                for operand in nodes[index].operands:
                    if operand >= first and steps[operand - first] > steps[index - first]:
                        steps[index - first] = steps[operand - first]
        needs = np.array([*steps, -1])[np.maximum(distinct - first, -1)]
        np.maximum.at(self.earliest, rows, needs[places] + 1)

    def _break_at_new_dependencies(self) -> None:
        """A loop's value depends on the same inputs at all its steps."""
        slots, variables = list(self.body), self.log.builder.variables
        results = self.results[slots]
        masks, settled = self.log.masks[results], 0
        changes = 1 + np.flatnonzero((masks[:, 1:] != masks[:, :-1]).any(axis=0))
        for step, following in pairwise([*changes.tolist(), self.count]):
            pairs = results[:, step - 1 : step + 1].tolist()
            if step > WARM_UP_SHARE * self.count or any(variables[old] & ~variables[new] for old, new in pairs):
                break
            settled = step if step <= WARM_UP_SHARE * following else settled
        self.covered[:settled, slots] &= (masks[:, :settled] == masks[:, settled, None]).T
        changes = changes[changes > settled]
        self.earliest[changes] = np.maximum(self.earliest[changes], changes)

    def stored(self, step: int) -> int:
        """Return how many values of a step are stored if its loop is split by dependencies."""
        masks = self.log.masks[self.results[:, step]]
        read = ((operand.slot, slot) for slot, operands in self.operands.items() for operand in operands)
        crossing = {source for source, reader in read if source is not None and masks[source] != masks[reader]}
        inner = (node.parameter.stored for node in self.body.values() if isinstance(node.parameter, Rolled))
        return sum(self.body[slot].size for slot in crossing) + sum(inner)

    def runs(self) -> Iterator["Run"]:
        """Yield the longest runs that are worth a loop, and that can still be split by dependencies."""
        start, ranges = 0, []
        for step in np.flatnonzero(self.earliest).tolist():
            if self.earliest[step] > start:
                ranges.append((start, step))
                start = max(step, int(self.earliest[step]))
        ranges.append((start, self.count))
        for start, stop in ranges:
            if Run(self, start, stop).saving:
                longest = max(MOST_STORED // max(self.stored(stop - 1), 1), 1)
                pieces = (Run(self, first, min(first + longest, stop)) for first in range(start, stop, longest))
                yield from (run for run in pieces if run.saving)


class Run(NamedTuple):
    """The steps of one loop."""

    steps: Steps
    start: int
    stop: int

    @property
    def saving(self) -> int:
        """How many nodes shorter the loop makes the graph, or 0 if it is not worth making."""
        count = self.stop - self.start
        return max((count - 1) * len(self.steps.body) - LOOP_NODES, 0) if count >= FEWEST_STEPS else 0

    @property
    def span(self) -> tuple[int, int]:
        """Its first and last entries in the log."""
        return int(self.steps.entries[self.start, 0]), int(self.steps.entries[self.stop - 1, -1])
