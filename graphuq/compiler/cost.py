"""What a study spent."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from graphuq.backends.externals import Calls
from graphuq.compiler.programs import TracedModel, cost_by_dependency
from graphuq.compiler.stage_graph import StageGraph, StageUse, uses_of
from graphuq.passes.cost import OperationCount, count_by_op
from graphuq.passes.plan import Plan

StageRuns = tuple[OperationCount, Counter[str], int]  # a stage's cost and operations at one point, and its points


@dataclass(frozen=True)
class Cost:
    """Operations are counted per element, and a matrix factorisation or an external call is one.

    Work weighs each by its cost, in additions. The naive figures are those of running the whole model at every
    point. The steps of `solve`, `fixed_point` and `while_loop` are estimated, not counted.
    """

    points: int
    operations: float
    naive_operations: float
    work: float
    naive_work: float
    by_operation: dict[str, int]
    external_calls: dict[str, int]  # runs made, by solver
    reused_calls: dict[str, int]  # results found in the store
    _stages: StageGraph | None = field(default=None, repr=False, compare=False)  # for the report


def stage_runs(evaluations: Iterable[tuple[Plan, Sequence[Sequence[int]]]]) -> Iterator[StageRuns]:
    """Each evaluation is a plan and, for each of its batches, the number of points at which each stage ran."""
    for plan, batches in evaluations:
        for stage, counts in zip(plan.stages, zip(*batches, strict=True), strict=True):
            if count := sum(counts):
                yield stage.cost, count_by_op(plan.graph.nodes, stage.nodes), count


def largest_grid(evaluations: Iterable[tuple[Plan, Sequence[Sequence[int]]]]) -> list[StageUse]:
    """Return the stages of the evaluation that took most work, among those on a grid of several axes."""

    def work(plan: Plan, counts: Sequence[int]) -> float:
        return sum(stage.cost.work * count for stage, count in zip(plan.stages, counts, strict=True))

    grids = [(plan, batches[0]) for plan, batches in evaluations if len(plan.groups) > 1]
    return uses_of(*max(grids, key=lambda grid: work(*grid))) if grids else []


def cost_of(
    stages: Iterable[StageRuns], runs: Iterable[tuple[TracedModel, float]], points: int, calls: Calls, graph: StageGraph
) -> Cost:
    """`runs` has the number of whole runs of each model that the stages stand for, which gives the naive figures."""
    total, counts = OperationCount(), Counter[str]()
    for cost, operations, count in stages:
        total += cost * count
        counts.update({op: n * count for op, n in operations.items()})
    naive = sum((cost_by_dependency(model.program).total * count for model, count in runs), OperationCount())
    solvers = dict(calls.counts), dict(calls.reused)
    return Cost(points, total.operations, naive.operations, total.work, naive.work, dict(counts), *solvers, graph)
