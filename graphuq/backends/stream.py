"""Visits a stage window by window, so that memory does not grow with the grid."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

from graphuq import progress
from graphuq.backends.arena import Arena
from graphuq.backends.cluster import LEAST_WORK, on_cluster
from graphuq.backends.code import PlanCode
from graphuq.backends.externals import Calls
from graphuq.backends.grid import Grid, Region, Resources
from graphuq.backends.windows import Window, whole_axes, window_shape, windows
from graphuq.errors import EvaluationError
from graphuq.ir.graph import Array
from graphuq.threads import run_blocks, serial_blas

RESIDENT_BYTES = 128e6  # stages kept whole while a larger one is streamed
WINDOW_ELEMENTS = 1 << 20  # points, or half the values of all stages; with fewer, threads wait for Python's lock
CHEAP_WORK, MOST_SPLIT = 32, 4  # additions a point. A costlier stage has smaller windows, to share among many threads.
WINDOWS_IN_FLIGHT, ELEMENTS_IN_FLIGHT = 16, 1 << 20  # per thread
CLUSTER_TASKS = 64

Visit = Callable[[Window, list[Array]], Any]


def stream(grid: Grid, nodes: Sequence[int]) -> "Stream":
    """Prepare to visit some nodes of one stage. The costliest of the stages before it are kept, as far as they fit."""
    grid.check_limits(nodes)
    stages, last, room = grid.plan.stages, grid.plan.home[nodes[0]], RESIDENT_BYTES
    for number in sorted(grid.needed([last])[:-1], key=lambda number: -stages[number].cost.work):
        if (size := grid.bytes_of(missing := grid.needed([number]))) <= room:
            room -= size
            grid.keep(missing)
    numbers = grid.needed([last]) or [last]
    rows = sum(stages[number].rows for number in numbers)
    split = min(1 + int(sum(stages[number].cost.work for number in numbers) // CHEAP_WORK), MOST_SPLIT)
    result = Stream(grid, nodes, numbers, max(1, min(WINDOW_ELEMENTS // split, 2 * WINDOW_ELEMENTS // rows)))
    for number in numbers:
        grid.evaluations[number] += result.evaluations(number)
    return result


class Stream:
    """The windows of one stage. Values come with their axes in `order`, of which the first `cut` are not whole."""

    def __init__(self, grid: Grid, nodes: Sequence[int], numbers: list[int], window_points: int) -> None:
        self.grid, self.nodes, self.numbers, self.window_points = grid, nodes, numbers, window_points
        stages = [grid.plan.stages[number] for number in numbers]
        self.axes, self.opaque = stages[-1].axes, any(stage.opaque for stage in stages)
        # A stage that lacks a cut axis runs again for each index on it, so cut the axes that costly stages have.
        self.order = sorted(self.axes, key=lambda axis: sum(s.cost.work for s in stages if axis not in s.axes))
        self.cut = len(self.order) - whole_axes([grid.sizes[axis] for axis in self.order], window_points)
        self.order[self.cut :] = sorted(self.order[self.cut :])  # as they lie in memory
        self.sizes = [grid.sizes[axis] for axis in self.order]
        for number in numbers:
            grid.prepare(number)

    def evaluations(self, number: int) -> int:
        """Return the number of points at which a stage runs, repeats included."""
        pieces = self.sizes[: self.cut]
        if pieces:
            pieces[-1] = sum(1 for _ in windows(self.sizes[self.cut - 1 :], self.window_points))
        axes = self.grid.plan.stages[number].axes
        return self.grid.points[number] * math.prod(
            n for axis, n in zip(self.order, pieces, strict=False) if axis not in axes
        )

    def region(self, window: Window) -> Region:
        return dict(zip(self.order, window, strict=True))

    def at(self, window: Window) -> list[Array]:
        values = self.grid.in_region(self.nodes, self.numbers, self.region(window))
        order = [self.axes.index(axis) for axis in self.order]
        return [value.transpose(*order, *range(len(order), value.ndim)) for value in values]

    def map(self, visit: Visit, within: Window = (), result_size: int = 1) -> Iterator[tuple[Window, Any]]:
        """Visit the windows that begin with `within`, on threads, and yield the results in order."""
        if len(within) == self.cut > 0:
            remaining = iter([within + tuple(slice(0, size) for size in self.sizes[self.cut :])])
        else:
            remaining = (within + rest for rest in windows(self.sizes[len(within) :], self.window_points))
        threads = 1 if self.opaque else self.grid.threads
        in_flight = min(WINDOWS_IN_FLIGHT, 1 + ELEMENTS_IN_FLIGHT // result_size) * threads
        with progress.task("Evaluating", math.prod(self.sizes)) as advance, serial_blas():
            while batch := list(itertools.islice(remaining, in_flight)):
                results = run_blocks(lambda window: visit(window, self.at(window)), batch, threads)
                for window, result in zip(batch, results, strict=True):
                    advance(math.prod(window_shape(window)))
                    yield window, result

    def cluster_depth(self) -> int:
        """Return how many leading axes to share out among a cluster's workers; 0 to stay here."""
        grid = self.grid
        work = sum((grid.plan.stages[number].cost.work + 50) * grid.points[number] for number in self.numbers)
        if grid.cluster is None or self.opaque or work < LEAST_WORK:
            return 0
        return next((depth for depth in range(self.cut) if math.prod(self.sizes[:depth]) >= CLUSTER_TASKS), self.cut)

    def on_cluster(self, reduce: Callable[["Stream", Window], Any], depth: int) -> Iterator[tuple[Window, Any]]:
        """Have workers reduce the windows under each prefix of `depth` axes. None stands for a failed evaluation."""
        every = (window[:depth] for window in windows(self.sizes, self.window_points))
        prefixes = [prefix for prefix, _ in itertools.groupby(every)]
        results = on_cluster(self.grid.cluster, self.grid.plan, _Remote(self, reduce), prefixes)
        with progress.task("Evaluating", len(prefixes)) as advance:
            for prefix, result in zip(prefixes, results, strict=True):
                advance(1)
                yield prefix, result


class _Remote:
    """A stream, rebuilt on a worker. Solvers' results are sent with it; the other kept stages are computed again."""

    def __init__(self, source: Stream, reduce: Callable[[Stream, Window], Any]) -> None:
        grid = source.grid
        self.plan, self.reduce, self.kept = grid.plan, reduce, list(grid.kept)
        self.solved = {number: buffer for number, buffer in grid.kept.items() if grid.plan.stages[number].opaque}
        self.grid_arguments = grid.sizes, grid.columns, grid.backend, grid.watched
        self.stream_arguments = source.nodes, source.numbers, source.window_points

    @cached_property
    def stream(self) -> Stream:
        sizes, columns, backend, watched = self.grid_arguments
        resources = Resources(backend, 1, Calls(), Arena())
        grid = Grid(PlanCode(self.plan), sizes, columns, resources, watched, _require_true)
        grid.kept.update(self.solved)
        grid.keep(grid.needed(self.kept))
        return Stream(grid, *self.stream_arguments)

    def __call__(self, prefix: Window) -> Any:
        try:
            return self.reduce(self.stream, prefix)
        except EvaluationError:  # the study repeats this part itself, where it can name the point
            return None


def _require_true(node: int, holds: Array, region: Region) -> None:
    if not holds.all():
        raise EvaluationError("a status is false")
