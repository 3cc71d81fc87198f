"""Traces Python's branches, path by path.

When Python asks whether a traced condition holds, the sample points on the current path answer. If they agree, that
side alone is traced, and the condition becomes a *guard*: a status that each point of a study must meet, or else the
model is traced again with that point among the samples. If they disagree, or cannot tell, the path *forks*: the
enclosing function runs once for each side, and `where` joins the results.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from graphuq.errors import GraphUQError, NewPathError, TraceError
from graphuq.frontend.recording import Check, Recording, located, user_line
from graphuq.frontend.samples import Samples
from graphuq.ir.graph import Array, Source, union
from graphuq.limits import limit

MOST_VALUES = 32  # of a number that is used as an index, a count or a key; each takes a path
REPEATED_SHARE = 0.2  # of the limit on operations that running a function again may trace; about five seconds' worth
UNSAMPLED_SHARE = 0.05  # of that limit, for a whole trace's further paths that no sample bounds; about two seconds
UNSAMPLED_FORKS = 16  # in a whole trace, for each path that one function may have
FEW_PATHS = 4  # are traced whatever they cost
GUARD = Check("The model takes a branch that has not been traced{where}.", NewPathError)

Decision = tuple[int, bool]  # a condition's node, and the side taken


@dataclass
class Path:
    """What is known of the points that have come this way. A condition is a node, or None for true."""

    points: Array  # which sample points are among them
    condition: int | None = None  # of all the forks taken
    sampled_condition: int | None = None  # of those that the samples can decide
    guards: dict[int, int] = field(default_factory=dict)  # by the variables that they depend on

    def copy(self) -> "Path":
        return Path(self.points, self.condition, self.sampled_condition, dict(self.guards))


class Outcome(NamedTuple):
    decisions: list[Decision]
    value: Any
    error: Exception | None


@dataclass
class _Exploration:
    pending: list[list[bool]]  # the sides that lead to each path still to be run
    sides: Sequence[bool] = ()
    decisions: list[Decision] = field(default_factory=list)
    finished: int = 0
    size: int = 0  # the nodes that the first run added


class Checkpoint(NamedTuple):
    refusal: TraceError | None
    checks: dict[Check, int]
    path: Path
    decided: int
    forks: int


class TooManyPathsError(TraceError):
    source: Source | None = None  # of the commonest fork


class Paths:
    def __init__(self, recording: Recording, samples: Samples) -> None:
        self.recording, self.builder, self.samples = recording, recording.builder, samples
        self.path = Path(np.ones(len(samples.points), bool))
        self.witnesses: dict[int, None] = {}  # a sample point on each path, at which the graph is checked
        self._decided: dict[int, bool] = {}
        self._unsampled_forks = self._unsampled_operations = 0
        self._open: list[_Exploration] = []

    def decide(self, condition: int) -> bool:
        """Return the side to take."""
        if condition not in self._decided:
            values = self.samples.everywhere(condition) if self.path.points.any() else None
            taken = None if values is None else values[self.path.points]
            if taken is not None and (taken.all() or not taken.any()):
                self._guard(condition, side := bool(taken[0]))
            else:
                side = self._fork(condition, values, taken is None or bool(2 * taken.sum() >= len(taken)))
            self._decided[condition] = side
        return self._decided[condition]

    def whole_value(self, node: int) -> float | None:
        """Return a whole number's value, with a path for each that it takes. None if they are too many, or unknown."""
        if (values := self.samples.everywhere(node)) is None:
            return None
        distinct, counts = np.unique(values[self.path.points], return_counts=True)
        if len(distinct) > MOST_VALUES or not np.all(distinct % 1 == 0):
            return None
        # The first path passes the rare values by, and so ends at the commonest, as the estimate of paths assumes.
        for value in distinct[np.argsort(counts, kind="stable")].tolist():
            if self.decide(self.builder.elementwise("equal", (node, self.builder.constant(value)))):
                return value
        return None

    def assume(self, holds: int) -> None:
        """Guard a condition that the samples cannot decide, but that is expected to hold."""
        if len(self.recording.scopes) > 1:  # a loop carries its body's checks out
            self.recording.require(holds, GUARD)
        else:
            self._add_guard(self.on_path(holds))

    def _guard(self, condition: int, side: bool) -> None:
        self._add_guard(self._implied(self.path.sampled_condition, self.literal(condition, side)))

    def _add_guard(self, holds: int) -> None:
        # One status for all guards would depend on every input, and so need the whole grid.
        variables, guards = self.builder.variables[holds], self.path.guards
        guards[variables] = self._both(guards.get(variables), holds)

    def _fork(self, condition: int, values: Array | None, likelier: bool) -> bool:
        exploration, path = self._open[-1], self.path
        taken = [side for _, side in exploration.decisions]
        if len(taken) < len(exploration.sides):
            side = exploration.sides[len(taken)]
        else:
            side = likelier
            exploration.pending.append([*taken, not side])
            self._unsampled_forks += values is None
            self._check_limit(exploration)
        exploration.decisions.append((condition, side))
        holds = self.literal(condition, side)
        path.condition = self._both(path.condition, holds)
        if values is not None:
            path.points, path.sampled_condition = (
                path.points & (values == side),
                self._both(path.sampled_condition, holds),
            )
        return side

    def _check_limit(self, exploration: _Exploration, expected: float = 0) -> None:
        count = max(exploration.finished + len(exploration.pending) + 1, expected)
        most = min(limit("paths"), max(FEW_PATHS, REPEATED_SHARE * limit("operations") // max(exploration.size, 1)))
        if exploration.finished > FEW_PATHS and self._unsampled_operations > UNSAMPLED_SHARE * limit("operations"):
            most = exploration.finished  # as in a loop that tests a solver's result: each path repeats the one before
        # No sample bounds these forks, and nested calls that cannot be joined multiply them.
        if count > most or self._unsampled_forks > UNSAMPLED_FORKS * limit("paths"):
            cause = f"This function has more than {most:.0f} paths through its branches."
            remedy = (
                "Write a branch that is in a loop with np.where, min or max, or move it into a function of its own; "
                "write a long `while` with graphuq.while_loop; or raise graphuq.limits(paths=..., operations=...)."
            )
            forks = Counter(self.builder.nodes[condition].source for condition, _ in exploration.decisions)
            source = max(forks, key=forks.__getitem__, default=None) or user_line()
            error = TooManyPathsError(located(cause, remedy, source))
            error.source = source
            raise error

    def explore(self, run: Callable[[], Any], may_repeat: Callable[[], None] = lambda: None) -> list[Outcome]:
        """Run a function along each of its paths. `may_repeat` is called after each run, if there are several."""
        exploration, start, decided = _Exploration([[]]), self.path, len(self._decided)
        outcomes, nodes = [], len(self.builder.nodes)
        ends: list[Path] = []
        self._open.append(exploration)
        try:
            while exploration.pending:
                exploration.sides, exploration.decisions = exploration.pending.pop(), []
                self.path = start.copy()
                counted, shared = self._unsampled_operations, self._shared_operations()
                outcomes.append(self._outcome(run, exploration))
                if len(ends) >= FEW_PATHS and self.path.condition != self.path.sampled_condition:
                    self._unsampled_operations = counted + self._shared_operations() - shared
                if not exploration.decisions:
                    start, decided = self.path, len(self._decided)  # its guards hold from here on
                    return outcomes
                may_repeat()
                ends.append(self.path)
                self._forget(decided)
                exploration.finished, exploration.size = len(ends), exploration.size or len(self.builder.nodes) - nodes
                if exploration.pending:
                    # The first path has the majority at each fork. If its share is small, so are those of the others.
                    self._check_limit(exploration, start.points.sum() / max(ends[0].points.sum(), 1))
        finally:
            self._open.pop()
            self._forget(decided)
            self.path = start
        for end in ends:
            self.witnesses.update(dict.fromkeys(np.flatnonzero(end.points)[:1].tolist()))
        for holds in dict.fromkeys(holds for end in ends for holds in end.guards.values()):
            self._add_guard(holds)
        return outcomes

    def _shared_operations(self) -> int:
        """Count those that were asked for again, and added no node."""
        return len(self.builder.log) // 4 - len(self.builder.nodes)

    def _outcome(self, run: Callable[[], Any], exploration: _Exploration) -> Outcome:
        recording, earlier = self.recording, self.recording.refusal
        try:
            value = run()
            if recording.refusal is not earlier:  # the function caught it, and went on as a plain call would not
                return Outcome(exploration.decisions, None, recording.refusal)
            return Outcome(exploration.decisions, value, None)
        except Exception as error:
            if isinstance(error, GraphUQError) and type(error) is not TraceError:
                raise
            return Outcome(exploration.decisions, None, error if recording.refusal is earlier else recording.refusal)
        finally:
            recording.refusal = earlier

    def checkpoint(self) -> Checkpoint:
        recording = self.recording
        checks, forks = dict(recording.scopes[-1].checks), len(self._open[-1].decisions)
        return Checkpoint(recording.refusal, checks, self.path.copy(), len(self._decided), forks)

    def restore(self, checkpoint: Checkpoint) -> None:
        """Drop the statuses of a call that is cut out. If only one of its paths is, the guards still hold."""
        self.recording.refusal, self.recording.scopes[-1].checks = checkpoint.refusal, checkpoint.checks
        if len(self._open[-1].decisions) == checkpoint.forks:
            self.path = checkpoint.path
            self._forget(checkpoint.decided)

    def _forget(self, count: int) -> None:
        while len(self._decided) > count:
            self._decided.popitem()

    def literal(self, condition: int, side: bool) -> int:
        return condition if side else self.builder.elementwise("logical_not", (condition,))

    def conjunction(self, decisions: Sequence[Decision]) -> int:
        holds = self.builder.constant(True)
        for decision in decisions:
            holds = self._both(holds, self.literal(*decision))
        return holds

    def _both(self, a: int | None, b: int) -> int:
        return b if a is None or a == b else self.builder.elementwise("logical_and", (a, b))

    def _implied(self, premise: int | None, holds: int) -> int:
        return (
            holds if premise is None else self.builder.elementwise("logical_or", (self.literal(premise, False), holds))
        )

    def on_path(self, holds: int) -> int:
        """Return a status that the points of other paths meet in any case."""
        return self._implied(self.path.condition, holds)

    def masked(self, operands: tuple[int, ...]) -> tuple[int, ...]:
        """Make a solver's first number NaN at the points of other paths, so that it is not run there."""
        builder, holds = self.builder, self.path.condition
        seen = union(builder.variables[operand] for operand in operands)
        for variables, guard in self.path.guards.items():
            if not variables & ~seen:  # any other guard would add inputs to the solver's stage
                holds = self._both(holds, guard)
        first = next((place for place, operand in enumerate(operands) if not builder.nodes[operand].boolean), None)
        if holds is None or first is None:
            return operands
        assumed = builder.elementwise("assume", (operands[first], holds), builder.nodes[operands[first]].shape)
        return (*operands[:first], assumed, *operands[first + 1 :])
