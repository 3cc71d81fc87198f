"""Evaluates a model where some of its runs fail, and says which and why in place of raising an error."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from graphuq.backends.failed_runs import READER, Cause
from graphuq.compiler.evaluation import Evaluation, scattered
from graphuq.compiler.programs import TracedModel
from graphuq.compiler.runs import PickFreezeSets, RowEvaluator, merged_program, runs_of_a_row, stacked
from graphuq.errors import NewPathError, PendingError
from graphuq.frontend.program import Program
from graphuq.ir.graph import Array, has_solver
from graphuq.ir.interpreter import first_failures
from graphuq.passes.failed_runs import with_failure_output


class Marked(NamedTuple):
    values: Array  # as from `Engine.at_runs`; those of a failed run mean nothing
    codes: Array  # by run and row: 0, or a failure's code for `SkippingEvaluator.cause`
    points: Array  # of the failed runs, in the order of `codes.nonzero()`, by run and variable


class SkippingEvaluator:
    """A positive code is a solver's failure. Negative ones count through the program's checks and then its outputs."""

    def __init__(self, rows: RowEvaluator, model: TracedModel) -> None:
        self._rows, self._session, self._model = rows, rows.session, model
        self._has_solvers = has_solver(model.program.graph.nodes)
        self._marking = replace(model, program=_with_failure_output(model.program)) if self._has_solvers else model
        self._session.calls.skip_failed = True

    def evaluate(
        self, sets: PickFreezeSets | None, columns: Sequence[Array], rows: int, total: int, threads: int | None = None
    ) -> Marked:
        program, runs = self._model.program, runs_of_a_row(len(self._model.program.variables), sets)
        try:
            values, found = self._rows.unchecked([self._marking], sets, columns, rows, total, threads)
        except PendingError:  # gather the points of every run, so that the user goes to the solver once
            plain, parameters = merged_program(program, [self._marking], None)
            points = scattered(stacked(columns, runs), rows * len(runs))
            Evaluation(self._session, plain, parameters, *points, total=total).values()
            raise
        statuses = self._rows.by_run(self._marking, sets, found, rows)
        codes = np.zeros((len(runs), rows), np.int64)
        holding = [*statuses[: len(program.checks)], *(np.isfinite(values[0, :, s]).all(1) for s in self._rows.slices)]
        for place, holds in reversed(list(enumerate(holding))):
            codes[holds == 0] = ~place
        if self._has_solvers:  # a check or an output that fails after a solver does so because of it
            codes = np.where(statuses[-1] > 0, statuses[-1].astype(np.int64), codes)
        for check, holds in zip(program.checks, statuses, strict=False):
            if check.error is NewPathError and not holds.all():
                inputs = self.inputs(_points(columns, runs, holds == 0))
                raise NewPathError(check.message.replace("{where}", ""), points=inputs)
        self._session.count_runs([self._model], rows * len(runs))
        return Marked(values, codes, _points(columns, runs, codes))

    def inputs(self, points: Array) -> dict[str, Array]:
        """Return the model's inputs by name, at points by row and variable."""
        space, columns = self._session.space, list(points.T)
        return dict(
            zip(space.names, space.from_independent(columns) if self._session.independent else columns, strict=True)
        )

    def cause(self, code: int, point: Array) -> Cause:
        """For an output that is not finite, this finds the first operation to fail at the point."""
        program, calls = self._model.program, self._session.calls
        if code > 0:
            return calls.failed.causes[code]
        if ~code < len(program.checks):
            lines = program.checks[~code].message.replace("{where}", "", 1).splitlines()[:-1]  # less the remedy
            return Cause(_one_line(lines))
        place, parameters = ~code - len(program.checks), self._model.sources[len(point) :]
        name = program.outputs[place].name
        lines = [f"The output{'' if name is None else f' {name!r}'} is NaN or infinite"]
        if origin := first_failures(program.graph, [*point, *parameters], calls.at_point)[place]:
            lines = [
                f"{lines[0]}, in the first such run from {origin.label}",
                *filter(None, [origin.source and origin.source.quote()]),
            ]
        return Cause(_one_line(lines))


def _with_failure_output(program: Program) -> Program:
    def build() -> Program:
        graph = with_failure_output(program.graph, len(program.variables) + len(program.parameters), READER)
        return replace(program, graph=graph, derived={})

    return program.remember("failure output", build)


def _points(columns: Sequence[Array], runs: Sequence[Sequence[int]], marked: Array) -> Array:
    if not marked.any():  # the columns may not have been drawn
        return np.empty((0, len(runs[0])))
    chosen = [np.flatnonzero(row) for row in marked]
    parts = [
        np.reshape([columns[c][rows] for c in run], (len(run), len(rows)))
        for run, rows in zip(runs, chosen, strict=True)
    ]
    return np.hstack(parts).T


def _one_line(lines: Sequence[str]) -> str:
    first, place = lines[0].rstrip("."), re.sub(r"\s*\n\s*", ": ", "\n".join(lines[1:]).strip())
    return first + f" ({place})" * bool(place)
