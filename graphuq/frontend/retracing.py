"""Starts a study over when one of its points takes a branch that was not traced.

A method plans by the graph, so a new path calls for a new plan. Each study begins with the model's first trace, and
so its result does not depend on the studies before it. Its solvers' results are kept from one start to the next.
"""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, ParamSpec, TypeVar

import numpy as np

from graphuq.errors import NewPathError

WITNESSES = 32  # taken at each start, spread over the points that left the paths
MOST_STARTS = 100  # each adds a path, and the limit on paths is met long before this
NEIGHBOURS, NEARNESS = 8, 1e-12  # for a point so near a threshold that the back ends round to different sides

Parameters = ParamSpec("Parameters")
Returned = TypeVar("Returned")


@dataclass
class Retracing:
    witnesses: list[dict[str, float]] = field(default_factory=list)
    calls: Any = None  # the solver runs of the start that was just given up

    def add(self, points: dict[str, Any]) -> None:
        rows = np.array(list(points.values())).T
        generator = np.random.default_rng(len(self.witnesses))
        for row in rows[np.unique(np.linspace(0, len(rows) - 1, WITNESSES).astype(int))]:
            known = dict(zip(points, row.tolist(), strict=True)) in self.witnesses
            near = row + NEARNESS * (abs(row) + 1e-3) * generator.standard_normal((NEIGHBOURS, len(row)))
            self.witnesses += [dict(zip(points, point.tolist(), strict=True)) for point in (near if known else [row])]

    def run(self, study: Callable[[], Returned]) -> Returned:
        token = retracing.set(self)
        try:
            for _ in range(MOST_STARTS):
                try:
                    return study()
                except NewPathError as error:
                    self.add(error.points)
            return study()
        finally:
            self.calls = None
            retracing.reset(token)


retracing: ContextVar[Retracing | None] = ContextVar("retracing", default=None)


def following_branches(method: Callable[Parameters, Returned]) -> Callable[Parameters, Returned]:
    """Decorate a public function that runs a model. Within another such function, it shares that one's paths."""

    @functools.wraps(method)
    def study(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Returned:
        witnesses = outer.witnesses if (outer := retracing.get()) else []
        return Retracing(witnesses).run(functools.partial(method, *arguments, **keywords))

    return study
