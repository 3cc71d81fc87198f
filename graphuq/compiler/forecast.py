"""Says, before long or costly work, how many solver runs it takes and how long that is expected to last."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from graphuq import progress
from graphuq.backends.externals import Calls
from graphuq.compiler.programs import cost_by_dependency
from graphuq.display import duration, listing
from graphuq.frontend.program import Program
from graphuq.ir.graph import Call, Node
from graphuq.limits import format_count
from graphuq.passes.cost import SECONDS_PER_ADDITION, count_operations, expected_steps

LONG = 5.0  # seconds
GROWTH = 2  # a study that goes step by step speaks again when a step is this many times as long


class Forecast(NamedTuple):
    runs: dict[Call, float]  # of each of the user's solvers
    seconds: float  # of all other work


def forecast(program: Program, points: Callable[[int], float]) -> Forecast:
    """`points` tells how often an operation runs, from the mask of the variables that it depends on."""
    costs, runs = cost_by_dependency(program), defaultdict[Call, float](float)
    work = costs.repeated(points).work
    for index, node in enumerate(costs.graph.nodes):
        for call, count, each in _solver_runs(costs.graph.nodes, index) if node.call or node.body else ():
            runs[call] += (total := count * points(costs.masks[index]))
            work -= total * each
    return Forecast(runs, max(work, 0.0) * SECONDS_PER_ADDITION)


def _solver_runs(nodes: Sequence[Node], index: int) -> Iterator[tuple[Call, int, float]]:
    """Yield each solver of a node, with its runs at one point and the work that the cost model counts for each."""
    node = nodes[index]
    if node.solver:
        yield node.solver, 1, count_operations(nodes, [index]).work
    elif body := node.body:
        for inner in range(len(body.nodes)):
            for call, count, each in _solver_runs(body.nodes, inner):
                yield call, count * expected_steps(node), each


class Announcer:
    """The forecasts of one study."""

    def __init__(self, calls: Calls) -> None:
        self.calls, self.longest = calls, 0.0

    def announce(self, what: str, expected: Forecast, design_seconds: float = 0.0, advice: str = "") -> None:
        """Counts are upper bounds: equal arguments share a run, and a store may hold some."""
        each, counts = {call: self._seconds(call) for call in expected.runs}, defaultdict[str, float](float)
        for call, count in expected.runs.items():
            counts[call.name] += count
        workers = getattr(self.calls.executor, "_max_workers", 1)
        solving = sum(max(count / workers, 1) * (each[call] or 0.0) for call, count in expected.runs.items())
        seconds, untimed = design_seconds + expected.seconds + solving, None in each.values()
        if seconds < GROWTH * self.longest or (seconds < LONG and not untimed):
            return
        parts = [f"up to {duration(design_seconds)} to design a rule"] * (design_seconds >= 1)
        parts += [listing([f"up to {format_count(n)} runs of {name}" for name, n in counts.items()])] * bool(counts)
        if untimed:
            parts.append("of a length that no cost= declares")
        else:
            serial = bool(counts) and workers == 1 and self.calls.executor is not None  # a cluster of unknown size
            parts.append(f"about {duration(seconds)}" + " on one worker" * serial)
        self.longest = seconds if seconds >= LONG else self.longest
        progress.announce(f"{what}: {', '.join(parts)}. {advice}".rstrip(), at_once=seconds >= LONG)

    def _seconds(self, call: Call) -> float | None:
        total, runs = self.calls.timings.get(call.function, (0.0, 0))
        return call.seconds if call.seconds is not None else total / runs if runs else None
