"""A model's costly stages: samples of their arguments, their runs, and the graph with emulators in their place."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from graphuq.compiler.emulation.pilot import Pilot, pilot_of, program_from, values_at
from graphuq.compiler.engine import Engine
from graphuq.errors import NewPathError
from graphuq.frontend.program import Program
from graphuq.frontend.recording import Recording, tracing
from graphuq.frontend.traced import Traced, lift
from graphuq.ir.builder import Builder
from graphuq.ir.graph import Array, Graph, Root, Source, ancestors, bits, has_solver, nested
from graphuq.ir.rewrite import inline, rewrite
from graphuq.limits import limit
from graphuq.passes.cost import count_operations
from graphuq.passes.cuts import CostlyPart, costly_parts
from graphuq.passes.dependencies import dependencies
from graphuq.quadrature.coordinates import Coordinates, coordinates_of, is_fixed
from graphuq.quadrature.sampled_design import SampledDesign, regions_to_visit

FEWEST_ACTIVE = 256  # points at which a stage runs; with fewer, those of the tails serve as well
DROPPED = 0.1  # of the tolerance: the spread of a direction among the arguments that is left out
LARGEST_RANKED, MOST_RANKED_WORK = 1000, 1e6  # the elements and work of an array whose rank takes seconds to find

# From a stage's arguments in one vector: its results in one vector, their error, and whether the point is outside.
Emulator = Callable[[Any], tuple[Any, Any, Any]]


@dataclass(frozen=True, eq=False)
class CostlyStage:
    part: CostlyPart
    name: str
    inputs: list[str]  # that it depends on
    labels: list[str]  # of the numbers in its arguments

    @property
    def calls(self) -> int:
        """Runs of solvers for one run of the stage. In a loop that ends on a condition, it is an estimate."""
        return self.part.solvers.total()

    @property
    def source(self) -> Source:
        return Source(f"<the emulator of {self.name}>", 0)


class Arguments(NamedTuple):
    sample: Array  # by point and number
    weights: Array
    core: int  # so many points follow the distribution, and the rest lie further out
    coordinates: Coordinates
    alternatives: list[Coordinates]

    def design(self, coordinates: Coordinates, squeezed: bool = False) -> SampledDesign:
        regions = regions_to_visit(self.sample, self.weights, self.coordinates)
        return SampledDesign(coordinates(self.sample), self.weights, self.core, regions, squeezed)


def _needs_solver(graph: Graph, roots: Sequence[int]) -> bool:
    return has_solver(graph.nodes[index] for index in ancestors(graph.nodes, roots))


class Stages:
    """Takes an engine in the model's own variables. Only `run` needs it to be running."""

    def __init__(self, engine: Engine, rtol: float) -> None:
        self.engine, self.space, self.traced, self._dropped = engine, engine.space, engine.traced, DROPPED * rtol
        self.parameters = [float(self.space.fixed[name]) for name in self.traced.parameters]
        self._counts = len(self.traced.variables), len(self.parameters)
        self.graph = self.traced.graph
        if not any(isinstance(node.parameter, Root) for node in nested(self.graph.nodes)):
            self.graph = dependencies(self.graph, [1 << i for i in range(self._counts[0])] + [0] * self._counts[1])[0]
        parts = costly_parts(self.graph, self._counts[0], limit("emulator_arguments"), dict(self._ranks()))
        self.stages: list[CostlyStage] = []
        for part in parts:
            namesakes = [other for other in parts if other.name == part.name]
            name = part.name + f" ({namesakes.index(part) + 1} of {len(namesakes)})" * (len(namesakes) > 1)
            inputs = [self.space.names[variable] for variable in bits(part.variables)]
            self.stages.append(CostlyStage(part, name, inputs, self._labels(part)))
        self._programs: dict[CostlyStage, Program] = {}

    @cached_property
    def pilot(self) -> Pilot:
        return pilot_of(self.space)

    def _ranks(self) -> Iterator[tuple[int, int]]:
        """Yield solvers' array arguments, each with the dimension of the space that it varies in."""
        nodes = self.graph.nodes
        for index in sorted({i for node in nodes if node.solver for i in node.operands if nodes[i].size > 1}):
            is_cheap = count_operations(nodes, ancestors(nodes, [index])).work <= MOST_RANKED_WORK
            if nodes[index].size <= LARGEST_RANKED and is_cheap and (found := self._sampled(self.graph, [index])):
                yield index, max(found.coordinates.dimension, 1)

    def _labels(self, part: CostlyPart) -> list[str]:
        nodes, inputs, names = self.graph.nodes, (*self.traced.variables, *self.traced.parameters), dict[int, str]()
        for node in (nodes[index] for index in part.results if nodes[index].solver):
            bound: Any = node.parameter.function
            with suppress(ValueError):  # it has other numbers among its arguments
                labels = bound.labelled([0.0] * len(node.operands))
                names.update(zip(node.operands, (name for name, x in labels.items() if type(x) is float), strict=True))
        found = []
        for index in part.arguments:
            node = nodes[index]
            name = names.get(index) or (inputs[node.parameter] if node.op == "input" else f"{node.op} at {node.source}")
            found += [name + (str(list(element)) if element else "") for element in np.ndindex(node.shape)]
        return found

    def _at_pilot(self, graph: Graph, nodes: Sequence[int]) -> list[Array]:
        program = program_from(rewrite(graph, outputs=nodes), *self._counts)
        return values_at(program, self.space, self.parameters, self.pilot.columns, self.pilot.size)

    def _sampled(self, graph: Graph, nodes: Sequence[int]) -> Arguments | None:
        if _needs_solver(graph, nodes):
            return None
        values = np.hstack([np.empty((self.pilot.size, 0)), *self._at_pilot(graph, nodes)])
        active = np.isfinite(values).all(axis=1)  # a solver's arguments are NaN on a branch that does not call it
        if not active.any():
            return None
        sample, weights = values[active], np.maximum(self.pilot.weights[active], 1e-30)
        core = int(np.sum(active & self.pilot.is_core))
        if core < FEWEST_ACTIVE or (is_fixed(sample[:core]) != is_fixed(sample)).any():
            core = len(sample)  # it runs, or an argument varies, only in the tails
        coordinates, *alternatives = coordinates_of(sample, weights, core, self._dropped)
        inside = ~coordinates.outside(sample)
        return Arguments(sample[inside], weights[inside], int(inside[:core].sum()), coordinates, alternatives)

    def reads_solver(self, stage: CostlyStage, emulators: Mapping[CostlyStage, Emulator]) -> bool:
        """Tell whether a stage's arguments need a solver that has no emulator."""
        given = {result for other in emulators for result in other.part.results}
        needed = ancestors(self.graph.nodes, stage.part.arguments, lambda index: index not in given)
        return has_solver(self.graph.nodes[i] for i in needed if i not in given)

    def arguments(self, stage: CostlyStage, emulators: Mapping[CostlyStage, Emulator]) -> Arguments | None:
        """Return a sample of a stage's arguments, or None if they need a solver or no point reaches the stage."""
        graph = self._with(emulators, stage.part.arguments)
        return self._sampled(graph, graph.outputs)

    def follow_branches(self, emulators: Mapping[CostlyStage, Emulator]) -> None:
        """Have the branches traced that the pilot takes, so far as no solver is needed to know them."""
        statuses = zip(self.graph.outputs[len(self.traced.outputs) :], self.traced.checks, strict=True)
        if guards := [node for node, check in statuses if check.error is NewPathError]:
            graph = self._with(emulators, guards)
            holds = self._at_pilot(graph, [node for node in graph.outputs if not _needs_solver(graph, [node])])
            if holds and (left := ~np.hstack(holds).all(axis=1)).any():
                points = {name: x[left] for name, x in zip(self.space.names, self.pilot.columns, strict=True)}
                raise NewPathError("The model takes a branch that has not been traced.", points=points)

    def run(self, stage: CostlyStage, points: Array) -> Array:
        """Take arguments by row, and return the stage's results by row. Solvers go through the executor and store."""
        if stage not in self._programs:
            recording, part = Recording(), stage.part
            inputs = [recording.builder.input() for _ in range(points.shape[1])]
            with tracing(recording):
                given = self._unpacked([Traced(recording, node) for node in inputs], part.arguments)
            nodes = dict(zip(part.arguments, (value.node for value in given), strict=True))
            results = inline(recording.builder, self.graph, (), outputs=part.results, given=nodes)
            self._programs[stage] = program_from(recording.builder.extract(inputs, results), len(inputs), 0)
        columns = list(np.ascontiguousarray(points.T))
        values = self.engine.evaluation_of(self._programs[stage], columns, len(points)).broadcast_values()
        return np.hstack([array.reshape(len(points), -1) for array in values], dtype=float)

    def _unpacked(self, flat: Any, like: Sequence[int], as_floats: bool = False) -> list[Traced]:
        values, start = [], 0
        for node in (self.graph.nodes[index] for index in like):
            value: Any = lift(flat[start : start + node.size]).reshape(node.shape) if node.shape else lift(flat[start])
            values.append(value > 0.5 if node.boolean and not as_floats else value)
            start += node.size
        return values

    def _with(self, emulators: Mapping[CostlyStage, Emulator], outputs: Sequence[int]) -> Graph:
        builder, needed = Builder(), set(ancestors(self.graph.nodes, outputs))
        recording, inputs = Recording(builder), [builder.input() for _ in range(sum(self._counts))]
        given: dict[int, int] = {}
        for stage in (s for s in self.stages if s in emulators and not needed.isdisjoint(s.part.results)):
            part, recording.source = stage.part, stage.source
            arguments = inline(builder, self.graph, inputs, outputs=part.arguments, given=given)
            with tracing(recording):
                pieces = [Traced(recording, node).astype(float).reshape(-1) for node in arguments]
                value, error, outside = emulators[stage](np.concatenate(pieces) if pieces else np.empty(0))
                pairs = self._unpacked(value, part.results), self._unpacked(error, part.results, as_floats=True)
                flag = lift(outside).node
            builder.source = stage.source
            for index, result, size in zip(part.results, *pairs, strict=True):
                marked = result.node, size.node, flag
                is_status = self.graph.nodes[index].boolean
                given[index] = result.node if is_status else builder.add("emulated", marked, None, result.shape)
        return builder.extract(inputs, inline(builder, self.graph, inputs, outputs=outputs, given=given))

    def program_with(self, emulators: Mapping[CostlyStage, Emulator]) -> Program:
        return replace(self.traced, graph=self._with(emulators, self.graph.outputs), derived={})
