"""Finds a graph's costly parts, and the fewest numbers through which each sees the inputs: a minimum vertex cut."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from graphuq.ir.graph import Graph, Node, Source, ancestors, has_solver, union
from graphuq.ir.ops import OPS
from graphuq.ir.ops.row import Smoothness
from graphuq.passes.cost import count_operations
from graphuq.passes.expensive import EXPENSIVE, solver_calls

LEAST_WORK = 5e4  # additions; a polynomial of 100 terms takes about 500, so less than this saves too little
LEAST_SHARE = 0.1  # of the traced work
MOST_SITES = 8  # a solver that is called in more places is in an unrolled loop, which is one part
HEAD = 0.1  # the share of a long run of small operations in which its cut is sought


class CostlyPart(NamedTuple):
    """Nodes `results` are a function of nodes `arguments`."""

    name: str
    source: Source | None
    arguments: tuple[int, ...]
    results: tuple[int, ...]
    width: int  # the numbers among its arguments that vary
    variables: int  # the mask of those that it depends on
    solvers: Counter[str]  # calls for one run of the part
    work: float


def costly_parts(graph: Graph, variables: int, widest: float, ranks: Mapping[int, int]) -> list[CostlyPart]:
    """Return the parts, each after those that it reads.

    A cut lies behind any kink, unless that makes it wider than `widest`. An array counts as its size, or as its entry
    in `ranks`.
    """
    finder = _Finder(graph, variables, widest, ranks)
    for seeds in finder.seed_sets():
        finder.add(seeds)
    return finder.in_order()


def is_rough(node: Node) -> bool:
    if node.op == "scan":
        return any(map(is_rough, node.parameter.body.nodes))
    return OPS[node.op].smoothness >= Smoothness.KINK


class _Finder:
    def __init__(self, graph: Graph, variables: int, widest: float, ranks: Mapping[int, int]) -> None:
        self.graph, self.nodes, self.widest, self.ranks = graph, graph.nodes, widest, ranks
        self.solvers = {i for i, node in enumerate(graph.nodes) if has_solver([node])}
        self.masks: list[int] = []
        self.varying: set[int] = set()  # what a variable or a solver leads to
        self.users: dict[int, list[int]] = defaultdict(list)
        for index, node in enumerate(graph.nodes):
            is_variable = node.op == "input" and node.parameter < variables
            self.masks.append(1 << node.parameter if is_variable else union(self.masks[i] for i in node.operands))
            if is_variable or index in self.solvers or not self.varying.isdisjoint(node.operands):
                self.varying.add(index)
            for operand in node.operands:
                self.users[operand].append(index)
        self.work = {i: count_operations(graph.nodes, [i]).work for i in sorted(self.varying - self.solvers)}
        self.least = max(LEAST_WORK, LEAST_SHARE * sum(self.work.values()))
        self.parts: list[CostlyPart] = []
        self.covered: set[int] = set()

    def seed_sets(self) -> Iterator[set[int]]:
        """Yield the sets of costly nodes that parts are grown from."""
        sites, by_mask = defaultdict(set), defaultdict(list)
        for index in sorted(self.solvers):
            sites[next(iter(solver_calls([self.nodes[index]]))).name].add(index)
        unrolled = [self._with_between(found) for found in sites.values() if len(found) > MOST_SITES]
        sets = [*unrolled, *({index} for index in self.solvers.difference(*unrolled))]
        for index in self.work:
            by_mask[self.masks[index]].append(index)
        for members in by_mask.values():
            total, heavy = sum(self.work[i] for i in members), [i for i in members if self.work[i] >= EXPENSIVE]
            if total >= self.least and 2 * sum(self.work[i] for i in heavy) >= total:
                sets += [{index} for index in heavy]
            elif total >= self.least and self.solvers.isdisjoint(run := self._long_run(members)):
                sets.append(run)
        yield from sorted(sets, key=min)

    def _long_run(self, members: Sequence[int]) -> set[int]:
        depth: dict[int, float] = {}
        for index in members:
            depth[index] = self.work[index] + max((depth.get(i, 0) for i in self.nodes[index].operands), default=0)
        head = HEAD * max(depth.values())
        return self._with_between({index for index in members if depth[index] > head})

    def _descendants(self, roots: Iterable[int]) -> set[int]:
        found = set(roots)
        for index in range(min(found), len(self.nodes)):
            if not found.isdisjoint(self.nodes[index].operands):
                found.add(index)
        return found

    def _with_between(self, seeds: set[int]) -> set[int]:
        return self._descendants(seeds).intersection(ancestors(self.nodes, seeds))

    def _values(self, indices: Iterable[int]) -> set[int]:
        """A loop has no value itself."""
        return {value for i in indices for value in (self.users[i] if self.nodes[i].body else [i])}

    def _width(self, cut: Iterable[int]) -> int:
        return sum(self.ranks.get(index, self.nodes[index].size) for index in cut)

    def _cut(self, edges: Iterable[tuple[int, int]], sources: Collection[int], sinks: Collection[int]) -> set[int]:
        """Return the narrowest set of nodes that separates the two; of several, the one nearest the sinks."""
        import networkx

        if not (sources and sinks):
            return set()
        network = networkx.DiGraph([(2 * a + 1, 2 * b) for a, b in edges])  # each node is an edge from 2i to 2i + 1
        network.add_edges_from([*((-1, 2 * index) for index in sources), *((2 * index + 1, -2) for index in sinks)])
        members = sorted({vertex // 2 for vertex in network if vertex >= 0})
        for index in members:
            network.add_edge(2 * index, 2 * index + 1)
            if not self.nodes[index].body:
                network[2 * index][2 * index + 1]["capacity"] = self._width([index])
        before = networkx.minimum_cut(network, -1, -2, flow_func=networkx.flow.edmonds_karp)[1][0]
        return {index for index in members if 2 * index in before and 2 * index + 1 not in before}

    def _cut_before(self, seeds: set[int], closed: Collection[int]) -> set[int]:
        """The cut does not look behind `closed` nodes."""
        nodes = self.nodes
        sinks = {operand for index in seeds for operand in nodes[index].operands} & self.varying - seeds

        def cut(through_kinks: bool) -> set[int]:
            def is_open(index: int) -> bool:
                node = nodes[index]
                rough = is_rough(nodes[node.operands[0]] if node.op == "result" else node)
                ends = index in closed or node.op in ("input", "assume") or (rough and not through_kinks)
                return index in self.varying and not ends

            region = [index for index in ancestors(nodes, sinks, is_open) if index in self.varying]
            edges = [(i, index) for index in region if is_open(index) for i in nodes[index].operands]
            return self._cut(edges, [index for index in region if not is_open(index)], sinks)

        smooth = cut(False)
        return smooth if self._width(smooth) <= self.widest else min(smooth, cut(True), key=self._width)

    def _inside(self, cut: Collection[int], results: Iterable[int]) -> set[int]:
        return set(ancestors(self.nodes, results, lambda index: index not in cut)).difference(cut)

    def _cut_after(self, cut: set[int], seeds: set[int]) -> set[int]:
        """Take in all costly smooth operations on the same cut, and return the fewest values that the rest needs."""
        nodes, known = self.nodes, cut | self._inside(cut, seeds)
        for index, node in enumerate(nodes):
            ready = all(operand in known or operand not in self.varying for operand in node.operands)
            smooth = node.op == "result" or not (node.is_leaf or node.boolean or node.op == "assume" or is_rough(node))
            if ready and smooth and index in self.work and index not in self.covered:
                known.add(index)
        heavy = seeds | {index for index in known - cut - self.covered if self.work.get(index, 0) >= EXPENSIVE}
        after = known & self._descendants(heavy)
        exits = {index for index in after if index in self.graph.outputs or not after.issuperset(self.users[index])}
        self.covered |= heavy
        if exits <= heavy:
            return exits
        later = after - heavy
        edges = [(index, operand) for index in later for operand in nodes[index].operands if operand in after]
        return self._cut(edges, exits, heavy & (exits | {operand for _, operand in edges}))

    def add(self, seeds: set[int]) -> None:
        if not self.covered.isdisjoint(seeds):
            return
        calling = seeds & self.solvers
        closed = self._values(self.solvers - seeds).union(*(part.results for part in self.parts))
        cut, results = self._cut_before(seeds, closed), set[int]()
        if merged := self._merged(seeds, self._width(cut)):
            cut, earlier = merged
            results = results.union(*(part.results for part in earlier))
            self.parts = [part for part in self.parts if part not in earlier]
        results |= self._values(calling) if calling else self._cut_after(cut, seeds)
        self.covered |= seeds
        inside = [self.nodes[index] for index in sorted(self._inside(cut, results))]
        solvers = Counter[str]()
        for call, count in solver_calls(inside).items():
            solvers[call.name] += count
        members = sorted(self._inside(cut, results))
        work = count_operations(self.nodes, members).work
        if solvers or work >= self.least:
            main = self.nodes[max(calling or members, key=lambda index: (self.work.get(index, 0), index))]
            name = " and ".join(solvers) or f"{_kind(main, seeds)} at {main.source}"
            arguments = sorted(cut) + [index for index in members if self.nodes[index].op == "input"]  # parameters
            mask, ends = union(self.masks[index] for index in cut), tuple(sorted(results))
            part = CostlyPart(name, main.source, tuple(arguments), ends, self._width(cut), mask, solvers, work)
            self.parts.append(part)

    def _merged(self, seeds: set[int], width: int) -> tuple[set[int], list[CostlyPart]] | None:
        """Return a narrower cut that lies before some earlier parts, if there is one, and those parts."""
        before = set(ancestors(self.nodes, seeds))
        if all(before.isdisjoint(part.results) for part in self.parts):
            return None
        cut = self._cut_before(seeds, self._values(self.solvers - self.covered - seeds))
        inside = self._inside(cut, seeds)
        earlier = [part for part in self.parts if not inside.isdisjoint(part.results)]
        if not earlier or self._width(cut) >= width or self._width(cut) > self.widest:
            return None
        results = {result for part in earlier for result in part.results}
        needed, later = self._inside(cut, results), self._descendants(results)
        reads_more = any(self.nodes[index].op == "input" for index in needed & self.varying)
        is_read = any(not later.isdisjoint(part.arguments) for part in self.parts if part not in earlier)
        return None if reads_more or is_read or not later.isdisjoint(cut) else (cut, earlier)

    def in_order(self) -> list[CostlyPart]:
        """A part has fewer results of other parts behind it than any that reads it."""
        results = {result for part in self.parts for result in part.results}
        return sorted(self.parts, key=lambda part: len(results.intersection(ancestors(self.nodes, part.arguments))))


def _kind(main: Node, seeds: Collection[int]) -> str:
    return "the operations" if len(seeds) > 1 else "the loop" if main.body else f"the {main.op}"
