"""Runs one program on one grid. Every value that a method gets is computed here."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from graphuq.backends.grid import Grid, Region
from graphuq.backends.stream import Stream, stream
from graphuq.compiler.failures import Diagnosis, failed_points
from graphuq.compiler.programs import code_of, with_graph
from graphuq.compiler.session import Session
from graphuq.errors import EvaluationError
from graphuq.frontend.program import Program
from graphuq.ir.graph import Array, Graph
from graphuq.passes.plan import Groups, Plan

MOST_AXES = 32  # NumPy allows 64, which a value's own axes share


class Evaluation:
    """Each of the program's statuses is checked as soon as it is known. Outputs are named by their places.

    `columns` has each variable's values along the axis of its group.

    original      The model's program, which errors refer to, if `program` computes other outputs from it.
    total         If these points are one batch of many, the number of them all. It decides the back end.
    received      For a part of a program: the values that it reads from earlier parts, by point.
    feeds_solver  For a part of a program: whether its outputs go on to a solver.
    counted       Whether its operations are part of the study's cost.
    """

    def __init__(
        self,
        session: Session,
        program: Program,
        parameters: Sequence[float],
        groups: Groups,
        sizes: Sequence[int],
        columns: Sequence[Array],
        *,
        original: Program | None = None,
        threads: int | None = None,
        total: int | None = None,
        received: Sequence[Array] = (),
        feeds_solver: bool = False,
        counted: bool = True,
    ) -> None:
        self.program, self.groups, self.sizes, self._session = program, groups, sizes, session
        # In a wide grid most axes have a single node, and such inputs need no axis at all.
        lone = [size == 1 and len(groups) > MOST_AXES for size in sizes]
        code = code_of(program, tuple(() if single else group for group, single in zip(groups, lone, strict=True)))
        single_valued = {position for group, single in zip(groups, lone, strict=True) if single for position in group}
        inputs = [column.reshape(()) if p in single_valued else column for p, column in enumerate(columns)]
        plan, fixed = code.plan, [np.array(value, float) for value in parameters]
        self._outputs = plan.graph.outputs[: len(program.outputs)]
        self._statuses = plan.graph.outputs[len(program.outputs) :]
        at_point = partial(_at_point, session, original or program, parameters)
        self._diagnosis = Diagnosis(session, original or program, fixed, groups, sizes, columns, at_point)
        # The grid must not refer back to this object: a cycle would keep every batch's columns in memory.
        inspect = partial(_require_true, self._diagnosis, plan, self._statuses)
        resources = session.resources(plan, threads, feeds_solver)
        self._grid = Grid(code, sizes, inputs + fixed, resources, self._statuses, inspect)
        self._grid.expected = total
        if plan.received is not None:
            self._grid.kept[plan.received] = _buffer(plan, plan.received, received, sizes[0])
        if counted:
            session.count_stages(plan, self._grid.evaluations, batch=total is not None)

    @property
    def native(self) -> bool:
        return self._grid.native

    @property
    def threads(self) -> int:
        return self._grid.threads

    def stage(self, place: int) -> int | None:
        """Return the stage that computes an output; None for a constant."""
        return self._grid.plan.home.get(self._outputs[place])

    def has_own_buffer(self, place: int) -> bool:
        """Whether an output's values may be overwritten after `finish`, and kept without holding on to any others."""
        number, node = self.stage(place), self._outputs[place]
        return (
            number is not None and self._outputs.count(node) == 1 and len(self._grid.plan.stages[number].exports) == 1
        )

    def axes(self, place: int) -> tuple[int, ...]:
        """Return the axes of the grid on which an output depends."""
        return self._grid.plan.axes(self._outputs[place])

    def size(self, place: int) -> int:
        """Return the number of points on those axes."""
        return self._grid.size(self._outputs[place])

    def values_of(self, places: Iterable[int]) -> list[Array]:
        """Return some outputs, each with the axes that it depends on and then its own."""
        return self._grid.values([self._outputs[place] for place in places])

    def stream(self, *places: int) -> Stream:
        """Prepare to visit some outputs, which have the same axes, window by window."""
        return stream(self._grid, [self._outputs[place] for place in places])

    def values(self) -> list[Array]:
        """Return all the outputs, NaN or not, and finish."""
        values = self._grid.values([*self._outputs, *self._statuses])
        self.finish()
        return values[: len(self._outputs)]

    def finite_values(self) -> list[Array]:
        """Return all the outputs, or raise an error that names a point at which one is not finite."""
        values = self.values()
        for output, array in enumerate(values):
            self.require_finite(output, array, self.axes(output), {})
        return values

    def broadcast_values(self) -> list[Array]:
        """Return all the outputs, NaN or not, with all the grid's axes. No two share writable memory."""
        arrays = []
        for place, values in enumerate(self.values()):
            axes = self.axes(place)
            view = values[(*(slice(None) if axis in axes else None for axis in range(len(self.sizes))), ...)]
            shape = (*self.sizes, *values.shape[len(axes) :])
            shared = self._outputs[place] in self._outputs[:place]
            arrays.append(np.broadcast_to(view, shape) if view.shape != shape else view.copy() if shared else view)
        return arrays

    def finish(self) -> None:
        """Check the statuses that no output has needed, and free the grid."""
        grid = self._grid
        for node in self._statuses:
            if node not in grid.plan.home:
                grid.inspect(node, grid.values([node])[0], {})
            elif not grid.evaluations[grid.plan.home[node]]:
                for _ in stream(grid, [node]).map(lambda window, values: None):
                    pass
        if grid.native:
            self._session.native = True
        grid.release()

    def require_finite(self, output: int, values: Array, axes: Sequence[int], region: Region) -> None:
        """Check the values of one of the original program's outputs, which lie on some axes within a region."""
        if (failed := failed_points(values, len(axes))) is not None:
            raise self._diagnosis.not_finite(output, np.asarray(failed), axes, region)[0]

    def confirmed_failure(self, output: int, suspect: Array, axes: Sequence[int]) -> EvaluationError | None:
        """Return the error for some suspect points, if the output really is not finite at the first of them."""
        region = {axis: slice(0, size) for axis, size in enumerate(self.sizes)}  # others may fail too
        error, origin = self._diagnosis.not_finite(output, suspect, axes, region)
        return error if origin else None


def scattered(columns: Sequence[Array], count: int) -> tuple[Groups, list[int], Sequence[Array]]:
    """Return the groups, sizes and columns of scattered points, which are a grid with one axis."""
    return (tuple(range(len(columns))),), [count], columns


def _at_point(
    session: Session, like: Program, parameters: Sequence[float], graph: Graph, point: list[Any]
) -> list[Array]:
    points = scattered([np.array([x]) for x in point], 1)
    return Evaluation(session, with_graph(like, graph), parameters, *points).values()


def _require_true(
    diagnosis: Diagnosis, plan: Plan, statuses: Sequence[int], node: int, holds: Array, region: Region
) -> None:
    if not holds.all():
        raise diagnosis.failed_check(diagnosis.program.checks[statuses.index(node)], ~holds, plan.axes(node), region)


def _buffer(plan: Plan, number: int, received: Sequence[Array], count: int) -> Array:
    """Return the buffer of the stage that holds received values.

    A point's elements lie side by side in memory, as in a solver's result. NumPy's sums round by that order.
    """
    stage, nodes = plan.stages[number], plan.graph.nodes
    table = np.empty((count, stage.rows))
    for index, row in stage.exports.items():
        table[:, row : row + nodes[index].size] = received[nodes[index].parameter.function.position]
    return table.T
