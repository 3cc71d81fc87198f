"""Evaluates a plan on a grid, stage by stage."""

import math
from collections.abc import Callable, Container, Iterable, Sequence
from contextlib import nullcontext
from functools import cached_property
from typing import NamedTuple

import numpy as np

from graphuq import progress
from graphuq.backends.arena import Arena
from graphuq.backends.cluster import fill_on_cluster, repays_sending
from graphuq.backends.code import PlanCode, StageCode
from graphuq.backends.externals import Calls
from graphuq.backends.native.stage import NativeStage
from graphuq.backends.numpy_stage import Job, read
from graphuq.ir.graph import Array
from graphuq.limits import enforce, format_count
from graphuq.solvers.dispatch import is_cluster
from graphuq.threads import serial_blas

SMALLER = "Lower the level, or group inputs with structure="

Buffers = dict[int, Array]
Region = dict[int, slice]  # by axis; an axis that is left out is whole
Inspector = Callable[[int, Array, Region], None]


class Resources(NamedTuple):
    backend: str
    threads: int
    calls: Calls
    arena: Arena
    pinned: Container[int] = ()  # the stages that lead to a store's keys, and so must run here and round as ever


class Grid:
    """`columns` has, for each input of the graph, its values along its axis, or its one value if it has no axis.

    `inspect` is called with each of the `watched` nodes, its values and their region, as soon as they are known.
    """

    def __init__(
        self,
        code: PlanCode,
        sizes: Sequence[int],
        columns: Sequence[Array],
        resources: Resources,
        watched: Sequence[int],
        inspect: Inspector,
    ) -> None:
        self.code, self.plan, self.sizes, self.columns = code, code.plan, sizes, columns
        self._asked_backend, self.threads, self.calls, self.arena, self.pinned = resources
        self.watched, self.inspect = watched, inspect
        self.cluster = self.calls.executor if is_cluster(self.calls.executor) else None
        self.points = [math.prod(sizes[axis] for axis in stage.axes) for stage in self.plan.stages]
        self.evaluations = [0] * len(self.points)  # the points at which each stage has run
        self.expected: float | None = None  # if this grid is one block of many, the points of them all
        self.used: dict[int, StageCode] = {}
        self.kept: Buffers = {}

    @property
    def native(self) -> bool:
        return any(isinstance(code, NativeStage) for code in self.used.values())

    def size(self, node: int) -> int:
        return math.prod(self.sizes[axis] for axis in self.plan.axes(node))

    def check_limits(self, nodes: Iterable[int]) -> None:
        """Refuse a grid that is too large before any of it is computed."""
        enforce("points", max(map(self.size, nodes), default=0), "The grid has {} points to evaluate", SMALLER)

    def values(self, nodes: Sequence[int]) -> list[Array]:
        """Return each node's values, with the axes that it depends on and then its own."""
        self.check_limits(nodes)
        self.keep(self.needed(self.plan.home[node] for node in nodes if node in self.plan.home))
        return [self._read(node, self.kept) for node in nodes]

    def release(self) -> None:
        """Free the stages' buffers."""
        self.kept.clear()

    def needed(self, wanted: Iterable[int]) -> list[int]:
        """Return the stages that must still be computed for these, in order."""
        needed = set(wanted) - self.kept.keys()
        for number in reversed(range(max(needed, default=-1) + 1)):
            if number in needed:
                needed.update(join.stage for join in self.plan.stages[number].joins if join.stage not in self.kept)
        return sorted(needed)

    def bytes_of(self, numbers: Iterable[int]) -> int:
        return sum(8 * self.plan.stages[number].rows * self.points[number] for number in numbers)

    def keep(self, numbers: list[int]) -> None:
        """Compute some stages whole, in order."""
        largest = format_count(max((self.points[number] for number in numbers), default=1))
        need = f"Holding the values at {largest} points takes {{}} bytes"
        enforce("memory", self.bytes_of([*numbers, *self.kept]), need, "Evaluate fewer points at a time")
        work = sum(self.plan.stages[number].cost.work * self.points[number] for number in numbers)
        with progress.task("Evaluating", work) as advance:
            for number in numbers:
                self.kept[number] = self._run(number, {}, self.kept, self.threads, advance)
                self.evaluations[number] += self.points[number]

    def prepare(self, number: int) -> StageCode:
        if number not in self.used:
            points, sizes = self._all_points(number), tuple([self.sizes[a] for a in self.plan.stages[number].axes])
            self.used[number] = self.code.stage(number, self.backend, points, number in self.pinned, sizes)
        return self.used[number]

    @cached_property
    def backend(self) -> str:
        if self._asked_backend != "auto":
            return self._asked_backend
        free = ((stage, self._all_points(n)) for n, stage in enumerate(self.plan.stages) if n not in self.pinned)
        return "auto" if self.code.repays_loading(free) else "numpy"

    def _all_points(self, number: int) -> float:
        return self.expected if self.expected and self.plan.stages[number].axes else self.points[number]

    def _run(self, number: int, region: Region, buffers: Buffers, threads: int, advance: progress.Advance) -> Array:
        stage = self.plan.stages[number]
        window = tuple(region.get(axis, slice(0, self.sizes[axis])) for axis in stage.axes)
        out = self.arena.empty((stage.rows, *(part.stop - part.start for part in window)))
        inputs = [self.columns[self.plan.graph.nodes[node].parameter][(*window, ...)] for node in stage.inputs]
        if stage.nodes:
            sources = [buffers[join.stage][(slice(None), *join.view)] for join in stage.joins]
            job = Job(out, inputs, sources, self.calls, threads, lambda points: advance(points * stage.cost.work))
            code = self.prepare(number)
            free = self.cluster and not region and number not in self.pinned
            if free and repays_sending(self.plan, number, self.points[number]):
                fill_on_cluster(self.cluster, self.plan, number, self.backend, job)
            else:
                with serial_blas() if code.uses_blas and not stage.opaque else nullcontext():
                    code.fill(job)
        else:
            out[...] = inputs
        for node in self.watched:
            if node in stage.exports:
                self.inspect(node, read(out, stage.exports[node], self.plan.graph.nodes[node]), region)
        return out

    def _read(self, node: int, buffers: Buffers) -> Array:
        if node not in self.plan.home:
            return self.plan.graph.nodes[node].parameter.values
        number = self.plan.home[node]
        return np.asarray(read(buffers[number], self.plan.stages[number].exports[node], self.plan.graph.nodes[node]))

    def in_region(self, nodes: Sequence[int], numbers: Sequence[int], region: Region) -> list[Array]:
        """Run some stages on a region, on this thread, from those that are kept."""
        stages = self.plan.stages
        joined = {join.stage for number in numbers for join in stages[number].joins}
        buffers = {
            number: buffer[(slice(None), *(region.get(axis, slice(None)) for axis in stages[number].axes))]
            for number, buffer in self.kept.items()
            if number in joined
        }
        for number in numbers:
            buffers[number] = self._run(number, region, buffers, 1, lambda amount: None)
        return [self._read(node, buffers) for node in nodes]
