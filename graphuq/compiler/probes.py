"""Runs the cheap part of a model, to check a result. It never runs a solver, and is no part of a study's cost."""

from collections.abc import Mapping, Sequence

import numpy as np

from graphuq.backends.arena import Arena
from graphuq.compiler.engine import Engine
from graphuq.compiler.evaluation import Evaluation, scattered
from graphuq.compiler.programs import cost_by_dependency, lowered, with_graph
from graphuq.compiler.session import ExecutionOptions, Session
from graphuq.frontend.program import Program
from graphuq.ir.graph import Array, Graph, Node, ancestors, has_solver
from graphuq.ir.rewrite import rewrite
from graphuq.ir.rolling import LONG_GRAPH
from graphuq.passes.cost import count_operations
from graphuq.passes.emulators import values_only
from graphuq.passes.hazards import Hazard, cheap_part, costly_nodes, either_side, find_hazards, watching
from graphuq.passes.roots import lower_roots, with_tighter_odes

MOST_NODE_WORK = 4e5  # additions at one point: a costlier node would leave a check fewer than 512 points
TIGHTENING = 10  # of an ODE's tolerances, which leaves a tenth of its error
ARGUMENT_WORK = 10  # to store one value that a costly node reads, for a check to compare


class Probe:
    """Columns hold the space's independent variables. Values go by point and component, and may be NaN."""

    def __init__(self, engine: Engine) -> None:
        self.engine, self.program, self.space = engine, engine.program, engine.space
        costs = cost_by_dependency(self.program)
        self.graph, self.masks = costs.graph, costs.masks
        self.costly = self.program.remember("costly", lambda: costly_nodes(self.graph, MOST_NODE_WORK))
        self.parameters = [source for source in engine.model.sources if isinstance(source, float)]
        self._arguments = len(engine.model.sources)

    def work(self) -> float:
        """Return the additions of the cheap part at one point."""

        def count() -> float:
            nodes = self.graph.nodes
            cheap = sorted(set(range(len(nodes))).difference(self.costly))
            read = {i for index in self.costly for i in nodes[index].operands if nodes[i].op != "constant"}
            return count_operations(nodes, cheap).work + ARGUMENT_WORK * sum(nodes[i].size for i in read)

        return self.program.remember("cheap work", count)

    def skipped_work(self, inputs: Sequence[Array]) -> float:
        """Return the work of solvers that each of these points skips, since they are on branches that it does not take.

        The costliest call counts even if no point reaches it.
        """
        nodes, conditions, works = self.graph.nodes, [], []
        for index in (index for index in self.costly if nodes[index].solver):
            masks = [nodes[i].operands[1] for i in nodes[index].operands if nodes[i].op == "assume"]
            if masks and not nodes[masks[0]].shape and set(self.costly).isdisjoint(ancestors(nodes, masks[:1])):
                conditions.append(masks[0])
                works.append(count_operations(nodes, [index]).work)
        if len(works) < 2:
            return 0.0
        taken = np.hstack(self.values(self._program(rewrite(self.graph, outputs=conditions)), inputs))
        return sum(works) - max(float((taken * works).sum(axis=1).max()), *works)

    def hazards(self, positive: Sequence[bool]) -> list[Hazard]:
        """`positive` tells which of the program's variables are above zero."""
        if len(self.graph.nodes) > LONG_GRAPH:
            return []
        signs = (*positive, *(value > 0 for value in self.parameters))
        return self.program.remember(
            ("hazards", signs), lambda: find_hazards(self.graph, self.masks, self.costly, signs)
        )

    def watching(self, hazards: Sequence[Hazard]) -> Program:
        key = "watching", *(hazard[:2] + hazard[3:4] for hazard in hazards)
        return self.program.remember(key, lambda: self._program(watching(self.graph, self._arguments, hazards)))

    def cheap_part(self, pieces: Mapping[int, tuple[Array, Array]] | None = None) -> Program:
        """Return the program of the outputs, the statuses and the costly nodes' arguments. A cheap model is whole."""
        if not (self.costly or pieces):
            return self._whole()
        return self._program(cheap_part(self.graph, self._arguments, self.costly, self._stand_in, pieces or {}))

    def either_side(self, graph: Graph, place: int) -> Program | None:
        """Return the program of the outputs on each side of a comparison, in a graph that is laid out like its own."""
        sides = either_side(graph, self._arguments, place, graph.outputs[: len(self.program.outputs)])
        return lowered(self._program(sides)) if sides else None

    def with_tighter_odes(self) -> tuple[Program, Program] | None:
        """Return the whole program, and the same with tighter tolerances; None if it has no ODE, or has a solver."""

        def make() -> tuple[Program, Program] | None:
            graph = with_tighter_odes(self.engine.traced.graph, TIGHTENING)
            if graph is None or has_solver(graph.nodes):
                return None
            return self._whole(), self._program(lower_roots(values_only(graph)))

        return self.program.remember("tighter", make)

    def _whole(self) -> Program:
        return self.program.remember("unchecked", lambda: self._program(self.program.graph))

    def _stand_in(self, node: Node) -> Array:
        """A solver's own result has the right scale. Other values differ by element, so that they do not cancel."""
        if node.call and (known := self.engine.calls.any_result(node.call)) is not None:
            return known
        return np.ones(node.shape, bool) if node.boolean else 1 + np.sin(np.arange(node.size)).reshape(node.shape) / 4

    def _program(self, graph: Graph) -> Program:
        return with_graph(self.program, graph)

    def inputs(self, columns: Sequence[Array]) -> Sequence[Array]:
        """Return the program's variables."""
        return columns if self.engine.independent else self.space.from_independent(list(columns))

    def values(self, program: Program, inputs: Sequence[Array]) -> list[Array]:
        count = len(inputs[0])
        arrays = self._evaluation(program, inputs).values()
        pairs = zip(program.outputs, arrays, strict=True)
        return [np.broadcast_to(np.asarray(a, float).reshape(-1, o.size), (count, o.size)) for o, a in pairs]

    def require_success(self, inputs: Sequence[Array]) -> None:
        """Run a cheap model with its checks, for the error that says why it fails at these points."""
        self._evaluation(self.program, inputs).finite_values()

    def _evaluation(self, program: Program, inputs: Sequence[Array]) -> Evaluation:
        given = self.engine.options
        # Compiling does not pay for one small batch, unless it loops.
        loops = given.backend != "numpy" and any(node.body for node in program.graph.nodes)
        options = ExecutionOptions("auto" if loops else "numpy", given.threads)
        session = Session(options, self.space, self.engine.independent, Arena())
        return Evaluation(session, program, self.parameters, *scattered(inputs, len(inputs[0])))
