"""The check for failed points, and the errors that name one."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from graphuq.backends.grid import Region
from graphuq.compiler.session import Session
from graphuq.errors import EvaluationError, NewPathError
from graphuq.frontend.control import REPORTED, with_value
from graphuq.frontend.program import Program
from graphuq.frontend.recording import Check, located
from graphuq.ir.graph import Array, Graph, Node, ancestors
from graphuq.ir.interpreter import first_failures, interpret
from graphuq.ir.ops import OPS
from graphuq.ir.rewrite import rewrite
from graphuq.limits import format_count
from graphuq.passes.plan import Groups
from graphuq.probability.distribution import NORMAL_REACH
from graphuq.probability.space import Space

LISTED_FAILURES = 1000
REMOTE_SCORE = 5.0  # a normal tail beyond this holds 3e-7
GUARD = "Guard the operation with np.where or np.maximum, or bound the input with .truncated(lower, upper)."


def failed_points(values: Array, rank: int, statuses: Iterable[Array] = ()) -> Array | None:
    """Mark the points, on the first `rank` axes, where a value is not finite or a status is false; None if none."""
    broken = [holds for holds in (np.isfinite(values), *statuses) if not holds.all()]
    return np.any([~holds.all(axis=tuple(range(rank, holds.ndim))) for holds in broken], axis=0) if broken else None


class Diagnosis(NamedTuple):
    """Makes the errors for the points of one grid. `failed` marks points on some of its `axes`, within a region."""

    session: Session
    program: Program
    parameters: Sequence[Array]
    groups: Groups
    sizes: Sequence[int]
    columns: Sequence[Array]
    at_point: Callable[[Graph, list[Any]], list[Array]]  # runs a part of the program's graph, compiled if that pays

    def failed_check(self, check: Check, failed: Array, axes: Sequence[int], region: Region) -> Exception:
        where, count, points, first = self._locate(failed, axes, region)
        message = check.message.replace("{where}", where, 1)
        error = check.error(with_value(message, self._reported(check, first)), count, points)
        if not isinstance(error, EvaluationError):
            return error
        self._require_traced_path(first, where, points)
        return noting_remote_points(error, error.points, self.session.space)

    def _reported(self, check: Check, point: list[Any]) -> Any:
        """Return the value that a check reports at a point; None if it has none, or lies inside a loop."""
        if REPORTED not in check.message or check not in self.program.checks:
            return None
        graph, place = self.program.graph, len(self.program.outputs) + self.program.checks.index(check)
        nodes = graph.nodes
        tests = ancestors(nodes, [graph.outputs[place]], lambda i: nodes[i].op in ("logical_and", "logical_or"))
        wanted = [nodes[i].operands[0] for i in tests if nodes[i].op == "isnan"]
        found = self.at_point(rewrite(graph, outputs=wanted), point) if wanted else []
        return next((value.item() for value in found if not np.isnan(value)), None)

    def _require_traced_path(self, first: list[Any], where: str, points: dict[str, Any]) -> None:
        """A point that has left the traced paths may fail where the model does not, before its guard is checked."""
        if guards := self.program.guards:
            graph = rewrite(self.program.graph, outputs=guards)
            if not all(interpret(graph, [*first, *self.parameters], self.session.calls.at_point)):
                raise NewPathError(f"The model takes a branch that has not been traced{where}.", points=points)

    def not_finite(
        self, output: int, failed: Array, axes: Sequence[int], region: Region
    ) -> tuple[EvaluationError, Node | None]:
        """Return the error, and the first operation that fails when the first point is run by itself, if one does."""
        where, count, points, first = self._locate(failed, axes, region)
        self._require_traced_path(first, where, points)
        origin = first_failures(self.program.graph, [*first, *self.parameters], self.session.calls.at_point)[output]
        name = self.program.outputs[output].name
        cause = f"The output{'' if name is None else f' {name!r}'} is NaN or infinite{where}."
        if origin is None:
            message = located(cause, GUARD, None)
        else:
            cause += f" There, the first operation to fail is {origin.label}:"
            message = located(cause, OPS[origin.op].failure or GUARD, origin.source)
        return noting_remote_points(EvaluationError(message, count, points), points, self.session.space), origin

    def _locate(self, failed: Array, axes: Sequence[int], region: Region) -> tuple[str, int, dict[str, Any], list[Any]]:
        """Return a phrase, the count, the first failing points, and the first of those in the program's variables."""
        count = int(np.count_nonzero(failed)) * math.prod(n for axis, n in enumerate(self.sizes) if axis not in axes)
        listed = np.flatnonzero(failed)[:LISTED_FAILURES]
        found = dict(zip(axes, np.unravel_index(listed, np.shape(failed)) if axes else (), strict=True))
        values: list[Any] = [None] * len(self.columns)
        for axis, group in enumerate(self.groups):
            start = region[axis].start if axis in region else 0
            indices = found[axis] + start if axis in found else np.full(len(listed), self.sizes[axis] // 2)
            for position in group:
                values[position] = self.columns[position][indices]
        space = self.session.space
        inputs = space.from_independent(values) if self.session.independent else values
        points = dict(zip(space.names, inputs, strict=True))
        shown = ", ".join(f"{name}={float(column[0])!r}" for name, column in points.items())
        total = format_count(math.prod(self.sizes))
        phrase = f" at {'at least ' if region else ''}{format_count(count)} of {total} points, such as {shown}"
        return phrase, count, points, [column[0] for column in values]


def remoteness(points: Mapping[str, Array], space: Space) -> Array:
    """Return the size of each value's normal score, by input and point. A bound and a listed value have none."""
    scores = np.zeros((len(space.names), len(points[space.names[0]])))
    for row, (name, law) in zip(scores, space.variables.items(), strict=True):
        if not law.germ.atoms or math.isinf(law.support[1] - law.support[0]):
            inside = (points[name] > law.support[0]) & (points[name] < law.support[1])
            row[:] = np.nan_to_num(abs(law.to_normal(points[name])), posinf=NORMAL_REACH) * inside
    return scores


def noting_remote_points(error: EvaluationError, points: Mapping[str, Array], space: Space) -> EvaluationError:
    """A high level puts nodes where no sample would ever fall. Say so if every failing point is such a one."""
    if points and (scores := remoteness(points, space)).size and scores.max(axis=0).min() > REMOTE_SCORE:
        name = space.names[scores[:, 0].argmax()]
        error.remote = (
            f"{name}={points[name][0]:.4g} is as improbable as {scores[:, 0].max():.1f} standard deviations of a "
            "normal. If such values mean nothing to the model, bound the input with .truncated(lower, upper)"
        )
        error.args = (f"{error}\n{error.remote}.",)
    return error
