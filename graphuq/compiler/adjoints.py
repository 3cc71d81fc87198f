"""Differentiates weighted sums over a grid by some fixed inputs, stage by stage. See passes/adjoints.py."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import accumulate

import numpy as np

from graphuq.backends.windows import window_shape, windows
from graphuq.compiler.engine import Engine
from graphuq.compiler.evaluation import Evaluation
from graphuq.compiler.programs import calls_of, with_graph
from graphuq.frontend.program import Program
from graphuq.ir.graph import Array, Graph, Node, ancestors, bits, mask_of, nested
from graphuq.passes.adjoints import AdjointGraphs, Pack, reversed_directions
from graphuq.passes.dependencies import dependencies
from graphuq.passes.emulators import values_only
from graphuq.passes.factorise import Factorisation, factorise
from graphuq.passes.plan import Groups
from graphuq.passes.roots import lower_roots
from graphuq.passes.smoothness import rough_inputs
from graphuq.quadrature.rule import Axis

HELD_VALUES = 1 << 20  # a stage with more is visited window by window
CHECKED_NODES = 30_000  # of a graph, times its comparisons that are checked for a jump: about a second

Axes = tuple[int, ...]
Region = dict[int, slice]  # by axis
# Takes an output, its axes, a region of them and its values there. Returns two weights for each value, on a last axis.
Weigh = Callable[[int, Axes, Region, Array], Array]


def _split(traced: Program) -> tuple[Graph, list[int]]:
    masks = [1 << position for position in range(len(traced.variables))] + [0] * len(traced.parameters)
    return traced.remember("split", lambda: dependencies(values_only(traced.graph), masks))


def _program(graph: Graph, like: Program) -> Program:
    return with_graph(like, lower_roots(graph))


def moved_while(traced: Program, names: Sequence[str]) -> Node | None:
    """Return a `while_loop` that these fixed inputs reach, and whose number of steps they may therefore change."""
    if not any(node.op == "while" for node in nested(traced.graph.nodes)):
        return None
    given = [0] * len(traced.variables) + [int(name in names) for name in traced.parameters]
    graph, masks = dependencies(values_only(traced.graph), given)
    reached = nested(node for node, mask in zip(graph.nodes, masks, strict=True) if mask)
    return next((node for node in reached if node.op == "while"), None)


def moving_jumps(traced: Program, names: Sequence[str], is_continuous: Callable[[Graph, int], bool]) -> dict[str, Node]:
    """Return the fixed inputs that can move a jump across the values of an uncertain one, and that jump.

    `is_continuous` takes a graph and the place of such an operation, and tells whether the outputs do not jump there.
    """

    def prepare() -> tuple[Graph, list[int], set[int]]:
        count = len(traced.variables)
        given = [1] * count + [2 << names.index(name) if name in names else 0 for name in traced.parameters]
        graph, masks = dependencies(values_only(traced.graph), given)
        # The first test of a `while` is no jump by itself. Without a solver, such a loop has a check of its own.
        tests = {node.operands[0] for node in graph.nodes if node.op == "while"} if not calls_of(traced) else ()
        idle = set(ancestors(graph.nodes, tests, lambda index: graph.nodes[index].op.startswith("logical")))
        return graph, [mask >> 1 if mask & 1 else 0 for mask in masks], idle

    graph, both, idle = traced.remember(("moving jumps", tuple(names)), prepare)
    checks = CHECKED_NODES // len(graph.nodes)
    while (found := rough_inputs(graph, both, graph.outputs[: len(traced.outputs)], "jump", idle)) and checks > 0:
        places = [index for index, node in enumerate(graph.nodes) if any(node is jump for jump in found.values())]
        if not (continuous := {index for index in places if is_continuous(graph, index)}):
            break
        idle, checks = idle | continuous, checks - len(places)
    return {names[place]: node for place, node in found.items()}


class _Plan:
    """All that is kept with the program: the graphs, their code, and where each node lies in its stage's arrays."""

    def __init__(self, traced: Program, groups: Groups, names: Sequence[str], factorised: Sequence[int]) -> None:
        split, masks = _split(traced)
        self.by = [len(traced.variables) + traced.parameters.index(name) for name in names]
        found = {output: factorise(split, masks, split.outputs[output]) for output in factorised}
        self.factorisations = {output: terms for output, terms in found.items() if terms}
        self.plain = [output for output in range(len(traced.outputs)) if output not in self.factorisations]
        self.factors = sorted({node for terms in self.factorisations.values() for node in terms.factors})
        self.starts = list(accumulate((2 * output.size for output in traced.outputs), initial=0))
        seeds, pointwise = self.starts[-1], [split.outputs[output] for output in self.plain]
        direct = len(names) <= max(1, seeds // 2, reversed_directions(split, self.by))
        self.graphs = graphs = AdjointGraphs(split, masks, groups, self.by, pointwise, self.factors, seeds, direct)
        self.program, bare = _program(graphs.graph, traced), replace(traced, variables=(), parameters=())
        self.stages = [_program(stage.graph, bare) for stage in graphs.stages]
        seeded = {*graphs.sources.values(), *(node for stage in graphs.stages for node in stage.exports[1])}
        self.cotangents, self.held = _Layout(split, graphs.packs(seeded)), _Layout(split, graphs.held)


class _Layout:
    def __init__(self, graph: Graph, packs: Sequence[Pack]) -> None:
        self.widths: dict[int, int] = {}
        self.ranges: dict[int, Array] = {}
        for label, nodes in packs:
            ends = list(accumulate((graph.nodes[node].size for node in nodes), initial=0))
            self.widths[label] = ends[-1]
            self.ranges |= dict(zip(nodes, map(np.arange, ends, ends[1:]), strict=False))
        self._columns: dict[Pack, Array | slice] = {}

    def columns(self, pack: Pack) -> Array | slice:
        if pack not in self._columns:
            found = np.concatenate([self.ranges[node] for node in pack[1]])
            self._columns[pack] = slice(found[0], found[-1] + 1) if np.all(np.diff(found) == 1) else found
        return self._columns[pack]


class Adjoint:
    """The derivatives of two weighted sums of each component of each output. Each such sum is a *seed*.

    Call `on_grid` once, and then `gradients`. Axes with one node are left out of the arrays that are kept here.
    """

    def __init__(
        self, engine: Engine, groups: Groups, axes: Sequence[Axis], names: Sequence[str], factorised: Sequence[int]
    ) -> None:
        traced, self.engine, self.groups, self.rule = engine.traced, engine, groups, axes
        key = "adjoint", groups, tuple(names), tuple(factorised)
        self.plan: _Plan = traced.remember(key, lambda: _Plan(traced, groups, names, factorised))
        self.sizes, self._wide = [axis.size for axis in axes], mask_of(i for i, a in enumerate(axes) if a.size > 1)
        self._held: dict[int, Array] = {}  # by label: its axes, and then the elements of its nodes
        seeds, widths = self.plan.starts[-1], self.plan.cotangents.widths.items()
        self._cotangents = {label: np.zeros((*self._shape(label), seeds, width)) for label, width in widths}

    def _axes(self, label: int) -> Axes:
        return tuple(bits(label & self._wide))

    def _shape(self, label: int) -> list[int]:
        return [self.sizes[axis] for axis in self._axes(label)]

    def _aligned(self, values: Array, axes: Sequence[int], target: Axes) -> Array:
        """Give values on some axes, in order, a leading axis for each of the target's."""
        sizes = dict(zip(axes, values.shape, strict=False))
        return values.reshape(tuple(sizes.get(axis, 1) for axis in target) + values.shape[len(axes) :])

    def on_grid(self, weigh: Weigh, pull_back: Callable[..., Iterator[tuple[int, int, int, Array]]]) -> None:
        """Start the sweep at the outputs.

        `pull_back` takes a factorisation, a function that gives a factor's axes and values, and which nodes are active.
        It yields a component, a factor and its element, and that element's cotangents on its axes and by seed.
        """
        plan, graphs, engine = self.plan, self.plan.graphs, self.engine
        engine.calls.announce([(call, shapes) for p in plan.stages for call, shapes in calls_of(p) if call.settings])
        engine.calls.announce(calls_of(plan.program))
        first_slope = len(plan.plain) + len(plan.factors)
        first_held = first_slope + len(graphs.slopes)
        with engine.on_grid(self.groups, self.rule, plan.program, counted=False) as evaluation:
            places = range(first_held, first_held + len(graphs.held))
            for place, (label, _), values in zip(places, graphs.held, evaluation.values_of(places), strict=True):
                self._held[label] = self._aligned(values, evaluation.axes(place), self._axes(label))
            places = range(len(plan.plain), first_slope)
            tables = zip(map(evaluation.axes, places), evaluation.values_of(places), strict=True)
            factors = dict(zip(plan.factors, tables, strict=True))
            for output, terms in plan.factorisations.items():
                self._from_factors(output, terms, factors, pull_back)
            for place, output in enumerate(plan.plain):
                if slopes := {n: pack for n, (p, pack) in enumerate(graphs.slopes, first_slope) if p == place}:
                    self._from_slopes(evaluation, place, output, slopes, weigh)

    def _from_factors(
        self,
        output: int,
        terms: Factorisation,
        factors: dict[int, tuple[Axes, Array]],
        pull_back: Callable[..., Iterator[tuple[int, int, int, Array]]],
    ) -> None:
        plan = self.plan
        for component, node, element, table in pull_back(terms, factors.__getitem__, plan.graphs.active):
            label, seed = plan.graphs.labels[node], plan.starts[output] + 2 * component
            column = plan.cotangents.ranges[node][element]
            self._cotangents[label][..., seed : seed + 2, column] += table.reshape(*self._shape(label), 2)

    def _from_slopes(
        self, evaluation: Evaluation, place: int, output: int, slopes: dict[int, Pack], weigh: Weigh
    ) -> None:
        plan, outputs, own = self.plan, evaluation.program.outputs, evaluation.axes(place)
        axes, size = self._axes(plan.graphs.labels[plan.graphs.split.outputs[output]]), outputs[place].size
        together = [place, *(number for number in slopes if evaluation.axes(number) == own)]
        others = [number for number in slopes if number not in together]
        found = zip(others, evaluation.values_of(others), strict=True)
        lower = {number: self._aligned(values, evaluation.axes(number), axes) for number, values in found}

        def visit(region: Region, values: list[Array]) -> list[Array]:
            given = {n: self._aligned(v, own, axes) for n, v in zip(together, values, strict=True)}
            given |= {n: v[_within(v, axes, region)] for n, v in lower.items()}
            weights = weigh(output, axes, region, given[place].reshape(*given[place].shape[: len(axes)], size))
            return [_contracted(weights, given[n], axes, self._axes(label)) for n, (label, _) in slopes.items()]

        if not own or evaluation.size(place) * sum(outputs[number].size for number in together) <= HELD_VALUES:
            region = {axis: slice(None) for axis in axes}
            parts = iter([(region, visit(region, evaluation.values_of(together)))])
        else:
            stream = evaluation.stream(*together)
            back = [stream.order.index(axis) for axis in own]

            def in_order(window: tuple[slice, ...], values: list[Array]) -> list[Array]:
                return visit(stream.region(window), [v.transpose(*back, *range(len(back), v.ndim)) for v in values])

            parts = ((stream.region(window), sums) for window, sums in stream.map(in_order))
        seeds = slice(plan.starts[output], plan.starts[output + 1])
        for region, sums in parts:
            for pack, part in zip(slopes.values(), sums, strict=True):
                window = tuple(region[axis] for axis in self._axes(pack[0]))
                self._cotangents[pack[0]][(*window, seeds)][..., plan.cotangents.columns(pack)] += part

    def gradients(self) -> list[Array]:
        """Finish the sweep. Return each output's derivatives by component, seed and fixed input."""
        plan = self.plan
        for stage, program in zip(plan.graphs.stages, plan.stages, strict=True):
            label = stage.exports[0]
            axes, shape = self._axes(label), self._shape(label)
            width = sum(node.size for node in program.graph.nodes if node.call or node.op == "concat")
            for window in windows(shape, max(1, 4 * HELD_VALUES // max(width, 1))):
                region, extent = dict(zip(axes, window, strict=True)), window_shape(window)
                given = [self._cotangents[label][window][..., plan.cotangents.columns(stage.exports)]]
                for pack in stage.reads:
                    values = self._aligned(self._held[pack[0]], self._axes(pack[0]), axes)
                    values = values[_within(values, axes, region)][..., plan.held.columns(pack)]
                    given.append(np.broadcast_to(values, extent + values.shape[-1:]))
                count = math.prod(extent)
                found = self.engine.at_received(program, [v.reshape(count, -1) for v in given], math.prod(shape))
                for pack, values in zip(stage.targets, found, strict=True):
                    target = self._axes(pack[0])
                    summed = values.reshape(extent + values.shape[1:]).sum(_places(axes, target, False))
                    part = self._cotangents[pack[0]][tuple(region[axis] for axis in target)]
                    part[..., plan.cotangents.columns(pack)] += summed
        slopes = np.zeros((plan.starts[-1], len(plan.by)))
        for column, position in enumerate(plan.by):
            if (node := plan.graphs.sources.get(position)) is not None:
                slopes[:, column] = self._cotangents[0][:, plan.cotangents.ranges[node][0]]
        return [part.reshape(-1, 2, len(plan.by)) for part in np.split(slopes, plan.starts[1:-1])]


def _places(axes: Axes, target: Axes, inside: bool) -> Axes:
    return tuple(place for place, axis in enumerate(axes) if (axis in target) == inside)


def _within(values: Array, axes: Axes, region: Region) -> tuple[slice, ...]:
    return tuple(region[axis] if size > 1 else slice(None) for axis, size in zip(axes, values.shape, strict=False))


def _contracted(weights: Array, slopes: Array, axes: Axes, target: Axes) -> Array:
    """Sum weights (by axes, component, seed) times slopes (by axes, component, element) onto the target axes."""
    kept, summed, rank = _places(axes, target, True), _places(axes, target, False), len(axes)
    if constant := tuple(place for place in summed if slopes.shape[place] == 1):
        weights = weights.sum(constant, keepdims=True)
    left = weights.transpose(*kept, rank, rank + 1, *summed)
    right = slopes.transpose(*kept, rank, rank + 1, *summed)
    left, right = (array.reshape(*array.shape[: len(kept) + 2], -1) for array in (left, right))
    product = left @ right.mT
    return product.reshape(*product.shape[: len(kept)], -1, product.shape[-1])
