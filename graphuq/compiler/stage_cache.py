"""Cuts programs at their expensive values, and keeps each stage's values by the points of its own variables.

This carries the split of `passes/plan.py` from one tensor grid to all the subgrids and fidelities of a study.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, Protocol

import numpy as np

from graphuq.backends.externals import Calls
from graphuq.compiler.evaluation import Evaluation, scattered
from graphuq.compiler.programs import cost_by_dependency, part_program
from graphuq.compiler.session import Session
from graphuq.compiler.solver_states import SolverStates
from graphuq.frontend.program import Program
from graphuq.ir.graph import Array, Call, Node, ancestors, has_solver, nested, union
from graphuq.passes.cost import OperationCount, count_by_op, count_operations
from graphuq.passes.expensive import EXPENSIVE, expensive_parts, solver_calls
from graphuq.passes.partition import subgraph
from graphuq.passes.value_numbering import ValueNumbering
from graphuq.probability.space import Space
from graphuq.threads import serial_blas

# Points. Back ends round differently, so the choice of one must not depend on how much of a step a budget allows.
TYPICAL_BATCH = 100

# A product of sets of values, as (variable, key of its set) for each variable that is not at its default value.
Block = tuple[tuple[int, Any], ...]
Piece = tuple["CachedStage", Block]
Usage = dict[Call, tuple[float, float]]  # each solver's seconds and runs, per point


def projection(block: Block, mask: int) -> Block:
    return tuple([pair for pair in block if mask >> pair[0] & 1])


class BlockPoints(Protocol):
    """The method's side of the cache: the points that blocks stand for."""

    def size(self, block: Block) -> int: ...

    def columns(self, blocks: Sequence[Block], variables: Sequence[int]) -> list[Array]: ...

    def rows_in_projection(self, block: Block, mask: int) -> Array: ...


@dataclass(frozen=True, eq=False)
class CachedStage:
    """A part of a program. If it is one `call` of a solver, its program stops before that and gives the arguments."""

    program: Program
    parameters: list[float]  # as in the trace where the stage was first met
    variables: list[int]  # that its program takes
    mask: int  # the variables that its values depend on, also through earlier stages
    reads: list[tuple["CachedStage", slice]]  # for each value that it receives: the stage, and the columns there
    call: Call | None
    nodes: list[Node]  # what it computes
    cost: OperationCount
    operations: Counter[str]
    width: int  # values that it keeps at a point
    feeds_solver: bool

    @cached_property
    def earlier(self) -> list["CachedStage"]:
        return list(dict.fromkeys(stage for stage, _ in self.reads))

    @cached_property
    def with_ancestors(self) -> list["CachedStage"]:
        """This stage, and all that lead to it."""
        found: dict[CachedStage, None] = {self: None}
        pending = [self]
        while pending:
            new = [stage for stage in pending.pop().earlier if stage not in found]
            found.update(dict.fromkeys(new))
            pending += new
        return list(found)

    @cached_property
    def solvers(self) -> Counter[Call]:
        return solver_calls(self.nodes)

    @property
    def is_expensive(self) -> bool:
        return bool(self.solvers) or self.cost.work >= EXPENSIVE

    @cached_property
    def open_ended(self) -> bool:
        """Whether the number of its solver calls is known only once it has run."""
        return any(node.op == "while" and has_solver([node]) for node in nested(self.nodes))


class StageCache:
    """All that a study has computed. One that resumes it takes the same steps again, and finds their values here."""

    def __init__(self) -> None:
        self.numbering, self.solver_states = ValueNumbering(), SolverStates()
        self.values: dict[Piece, Array] = {}  # by point, then by the stage's flattened values
        self.usage: dict[Piece, Usage] = {}
        self._calls: Calls | None = None  # of the latest study, with its solvers' results
        self._stages: dict[Hashable, CachedStage] = {}

    def take_over(self, calls: Calls) -> None:
        """Let a new study find the solvers' results of the one before it."""
        if self._calls:
            calls.continue_from(self._calls)
        self._calls = calls

    def last_stage(self, program: Program, space: Space, several_fidelities: bool) -> CachedStage:
        """Cut a program into stages, and return the one that gives its outputs and statuses.

        A stage that an earlier program also has is shared with it. What depends on every variable is a stage of its
        own only if it calls a solver, or if other fidelities might reuse it.
        """
        costs, parameters = cost_by_dependency(program), [space.fixed[name] for name in program.parameters]
        graph, nodes, masks, variables = costs.graph, costs.graph.nodes, costs.masks, len(program.variables)
        fixed = zip(program.parameters, map(float.hex, parameters), strict=True)
        numbers = self.numbering.numbers(graph, [*enumerate(space.independent), *fixed])
        feeding = set(ancestors(nodes, [index for index, node in enumerate(nodes) if has_solver([node])]))
        cached: dict[int, tuple[CachedStage, slice]] = {}

        def stage_of(exports: Sequence[int]) -> CachedStage:
            if (key := tuple(numbers[index] for index in exports)) in self._stages:
                return self._stages[key]
            last = nodes[exports[0]]
            call = last.solver if len(exports) == 1 and exports[0] not in cached else None
            part = subgraph(graph, last.operands if call else exports, cached, variables, len(parameters), opaque=True)
            computed = [*part.nodes, *exports] if call else part.nodes
            self._stages[key] = CachedStage(
                part_program(program, part),
                parameters,
                part.variables,
                union(masks[index] for index in exports),
                [cached[index] for index in part.reads],
                call and replace(call, function=self.numbering.solver(call)),
                [nodes[index] for index in computed],
                count_operations(nodes, computed),
                count_by_op(nodes, computed),
                sum(nodes[index].size for index in exports),
                not feeding.isdisjoint(exports),
            )
            return self._stages[key]

        whole = union(masks[output] for output in graph.outputs)
        for exports, is_solver in expensive_parts(graph, masks, variables):
            if is_solver or several_fidelities or masks[exports[0]] != whole:
                stage, start = stage_of(exports), 0
                for index in exports:
                    cached[index] = stage, slice(start, start := start + nodes[index].size)
        return stage_of(graph.outputs)

    def rows(self, stage: CachedStage, block: Block, points: BlockPoints) -> Array:
        """Return a stage's values, which must have been computed, at each point of a block."""
        projected = projection(block, stage.mask)
        rows = self.values[stage, projected]
        return rows if len(projected) == len(block) else rows[points.rows_in_projection(block, stage.mask)]

    def compute(self, session: Session, pieces: Sequence[Piece], points: BlockPoints) -> None:
        """Compute the pieces that are missing. Solvers that do not depend on each other run side by side."""
        blocks: dict[CachedStage, list[Block]] = defaultdict(list)
        for stage, block in pieces:
            if (stage, block) not in self.values:
                blocks[stage].append(block)
        timings = session.calls.timings
        while blocks:
            ready = [stage for stage in blocks if not any(earlier in blocks for earlier in stage.earlier)]
            # Traced stages go first, since they may make more solvers ready.
            if traced := [stage for stage in ready if stage.call is None]:
                for stage in traced:
                    before = {call: np.array(timings[call.function]) for call in stage.solvers}
                    outputs, count = self._outputs(session, stage, blocks[stage], points)
                    usage = {call: tuple((timings[call.function] - old) / count) for call, old in before.items()}
                    values = np.hstack([output.reshape(count, -1) for output in outputs], dtype=float)
                    self._keep(stage, blocks.pop(stage), points, values, usage)
                continue
            requests = [(s.call, *self._outputs(session, s, blocks[s], points)) for s in ready if s.call]
            earlier = [np.array(timings[call.function]) for call, _, _ in requests]
            results = session.calls.together(requests)
            for stage, (call, _, count), old, values in zip(ready, requests, earlier, results, strict=True):
                seconds, runs = timings[call.function] - old
                usage = {call: (seconds / max(runs, 1), 1.0)}
                self._keep(stage, blocks.pop(stage), points, values.reshape(count, -1), usage)

    def _keep(self, stage: CachedStage, blocks: list[Block], points: BlockPoints, values: Array, usage: Usage) -> None:
        bounds = pairwise(accumulate(map(points.size, blocks), initial=0))
        for block, (start, stop) in zip(blocks, bounds, strict=True):
            self.values[stage, block] = values[start:stop]
            if usage:
                self.usage[stage, block] = usage

    def _outputs(
        self, session: Session, stage: CachedStage, blocks: list[Block], points: BlockPoints
    ) -> tuple[list[Array], int]:
        """Run a stage's program. Return its outputs by point, and the number of points."""
        count = sum(map(points.size, blocks))
        rows = {earlier: np.concatenate([self.rows(earlier, b, points) for b in blocks]) for earlier in stage.earlier}
        evaluation = Evaluation(
            session,
            stage.program,
            stage.parameters,
            *scattered(points.columns(blocks, stage.variables), count),
            total=TYPICAL_BATCH,
            received=[rows[earlier][:, columns] for earlier, columns in stage.reads],
            feeds_solver=stage.feeds_solver,
        )
        with nullcontext() if stage.solvers else serial_blas():
            values = evaluation.values()
        shapes = [(count, *output.shape) for output in stage.program.outputs]
        return [np.broadcast_to(array, shape) for array, shape in zip(values, shapes, strict=True)], count
