"""Runs a stage as native code.

A stage is usually one kernel. It is cut into segments where it grows too long for LLVM to compile quickly, and
around operations that run in Python (LAPACK, external functions). Segments pass values through a spill buffer.
"""

import array
import ctypes
import itertools
import math
from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from graphuq.backends.native.emitter import Emitter
from graphuq.backends.native.kernel import Kernel, Place
from graphuq.backends.native.lowering import can_lower
from graphuq.backends.native.maths import Maths
from graphuq.backends.native.memory import ConstantPool
from graphuq.backends.native.toolchain import library
from graphuq.backends.numpy_stage import (
    BATCHED_ELEMENTS,
    Job,
    least_block,
    numpy_function,
    read,
    uses_blas,
    write,
)
from graphuq.backends.windows import even_parts
from graphuq.ir.graph import Array, Graph, Shape, nested
from graphuq.passes.cost import count_operations
from graphuq.passes.plan import Plan, Stage, layout
from graphuq.threads import interruptible, run_blocks, stoppable

LONGEST_KERNEL = 1000  # nodes
SHORTEST_ROW = 512  # points; a row's tables of offsets should still fit in the cache
THREADED_WORK = 6e6  # additions for each thread, about 0.2 ms; waking it and fetching its values takes half of that
HALVED_WORK = 2e6  # additions, from which a stage with NumPy in it has two blocks. Stored points depend on this.
BLOCK_WORK = 3e7  # additions: long enough to hide Python's overhead, short enough to share among threads
UNINTERRUPTED_WORK = 1e9  # additions, about 0.1 s: loops that may take longer run where Ctrl-C can stop them
SPILL_ELEMENTS = 1 << 18
OUT, SPILL, FIRST_INPUT = range(3)  # the buffers; the joined ones follow the inputs


class Variant(NamedTuple):
    """One way to compile a stage."""

    maths: Maths
    lanes: int
    optimised: bool
    accesses: tuple[str, ...]  # one for each join; see kernel.py


class Segment(NamedTuple):
    native: bool
    nodes: list[int]
    given: list[int]
    wanted: list[int]


def node_count(graph: Graph, indices: tuple[int, ...]) -> int:
    return sum(not node.is_leaf for node in nested(graph.nodes[index] for index in indices))


def segments(graph: Graph, stage: Stage) -> list[Segment]:
    nodes = graph.nodes
    runs: list[tuple[bool, list[int]]] = []
    number: dict[int, int] = {}
    length = 0
    for index in stage.nodes:
        node = nodes[index]
        if node.op == "result":  # it stays with its loop
            number[index] = number[node.operands[0]]
        else:
            # Each operand of a concat is an instruction or more, so a long one is as slow to compile as a long kernel.
            native = can_lower(graph, node) and (bool(node.body) or len(node.operands) <= LONGEST_KERNEL)
            if not runs or runs[-1][0] != native or (native and length >= LONGEST_KERNEL):
                runs.append((native, []))
                length = 0
            length += node_count(graph, (index,)) if node.body else 1
            number[index] = len(runs) - 1
        runs[number[index]][1].append(index)
    given = [
        sorted({i for index in run for i in nodes[index].operands if number.get(i) != n and nodes[i].op != "constant"})
        for n, (_, run) in enumerate(runs)
    ]
    needed = set(stage.exports).union(*given)
    return [
        Segment(native, run, g, [i for i in run if i in needed]) for (native, run), g in zip(runs, given, strict=True)
    ]


def work_per_point(stage: Stage) -> float:
    """In additions, with the loads and stores."""
    return stage.cost.work + 4 * (stage.rows + len(stage.joins))


def _first_column_axis(grid: Shape, lanes: int) -> int:
    return next((i for i in reversed(range(len(grid))) if math.prod(grid[i:]) >= max(SHORTEST_ROW, lanes)), 0)


def accesses(stage: Stage, grid: Shape | None = None, lanes: int = 0) -> tuple[str, ...]:
    """Return how a kernel best reads each join on this grid; without one, on any grid."""
    if grid is None or math.prod(grid) < lanes:
        return tuple("gathered" if join.source_axes else "uniform" for join in stage.joins)
    columns = {stage.axes[i] for i in range(_first_column_axis(grid, lanes), len(grid)) if grid[i] > 1}

    def access(axes: tuple[int, ...]) -> str:
        return "by row" if columns.isdisjoint(axes) else "consecutive" if columns.issubset(axes) else "gathered"

    return tuple(access(join.source_axes) if join.source_axes else "uniform" for join in stage.joins)


def _suits(access: str, offsets: Array) -> bool:
    if access == "consecutive":
        return np.array_equal(offsets, np.arange(offsets.size))
    return access == "gathered" or not offsets.any()


def _offsets(shape: tuple[int, ...], strides: tuple[int, ...], least: int) -> tuple[Array, int]:
    """Return each point's offset in elements, repeating the last up to `least` points, and the table's address."""
    table = np.zeros(1, np.int64)
    for size, stride in zip(shape, strides, strict=True):
        table = (table[:, None] + stride * np.arange(size)).ravel()
    table = np.concatenate([table, np.full(max(0, least - table.size), table[-1])])
    return table, _address(table)


def _address(values: Array) -> int:
    return values.__array_interface__["data"][0]


class NativeStage:
    def __init__(self, plan: Plan, stage: Stage, variant: Variant) -> None:
        self.plan, self.graph, self.stage, self.variant, self.lanes = plan, plan.graph, stage, variant, variant.lanes
        self.segments = segments(plan.graph, stage)
        self.all_native = all(segment.native for segment in self.segments)
        self.uses_blas = any(uses_blas(plan.graph, segment.nodes) for segment in self.segments if not segment.native)
        loops = [index for index in stage.nodes if plan.graph.nodes[index].body]
        self.most_loop_work = count_operations(plan.graph.nodes, loops, lambda loop: loop.parameter.steps).work
        spilled = [value for segment in self.segments for value in segment.wanted if value not in stage.exports]
        spill_rows, self.spill_size = layout(plan.graph, spilled)
        self.places = {value: Place("direct", OUT, row) for value, row in stage.exports.items()}
        self.places |= {value: Place("direct", SPILL, row) for value, row in spill_rows.items()}
        self.places |= {value: Place("direct", FIRST_INPUT + i, 0) for i, value in enumerate(stage.inputs)}
        for buffer, join, access in zip(
            itertools.count(FIRST_INPUT + len(stage.inputs)), stage.joins, variant.accesses
        ):
            rows = plan.stages[join.stage].exports
            self.places |= {value: Place(access, buffer, rows[value]) for value in join.values}

        pool, definitions, self.scratch_size = ConstantPool(), [], 0
        declarations: dict[str, str] = {}
        find = partial(variant.maths.find, optimised=variant.optimised)
        for number, segment in enumerate(self.segments):
            if segment.native:
                kernel = Kernel(plan.graph, self.places, Emitter(self.lanes, declarations, find), pool)
                definitions.append(kernel.source(f"kernel{number}", segment.nodes, segment.wanted))
                self.scratch_size = max(self.scratch_size, kernel.scratch.vectors * self.lanes)
        self.source, self.pool = "\n\n".join([*definitions, "\n".join(declarations.values())]), pool.words()
        self._geometry = lru_cache(maxsize=8)(self._find_geometry)
        self.pool_address = _address(self.pool)
        self.library = library(self.source, variant.maths.target, variant.optimised)
        self.functions: list[Callable[..., Any]] = [
            self.library.kernel(f"kernel{n}") if s.native else numpy_function(plan.graph, s.given, s.nodes, s.wanted)
            for n, s in enumerate(self.segments)
        ]
        elements = BATCHED_ELEMENTS if stage.opaque else SPILL_ELEMENTS
        self.most_points = max(least_block(plan.graph, stage), elements // self.spill_size) if spilled else math.inf

    @cached_property
    def _general(self) -> "NativeStage":
        """The code for a window that is laid out unlike the grid for which this was compiled."""
        return NativeStage(self.plan, self.stage, self.variant._replace(accesses=accesses(self.stage)))

    def fill(self, job: Job) -> None:
        grid, lanes = job.out.shape[1:], self.lanes
        layouts = tuple([(source.shape, source.strides) for source in job.sources])
        if (geometry := self._geometry(grid, layouts, job.threads)) is None:
            return self._general.fill(job)
        width, tables, blocks, threads = geometry
        out = job.out.reshape(len(job.out), -1)
        points, inputs = out.shape[1], [np.ascontiguousarray(column).reshape(-1) for column in job.inputs]
        for value, column in zip(self.stage.inputs, inputs, strict=True):
            if value in self.stage.exports:
                out[self.stage.exports[value]] = column
        target = out
        if points < lanes:  # fill one vector with copies of the last point
            target, inputs = np.empty((len(out), lanes)), [c[np.minimum(np.arange(lanes), points - 1)] for c in inputs]
            target[:, :points] = out
        run = _Run(self, job, target, inputs, tables, width)
        with stoppable() as stop:
            run_blocks(partial(run.block, stop), blocks, threads)
        if target is not out:
            out[...] = target[:, :points]

    def _find_geometry(
        self, grid: Shape, layouts: tuple[tuple[Shape, Shape], ...], threads: int
    ) -> tuple[int, list[Any], list[Any], int] | None:
        """Return the length of a row, each join's offsets by row and by column, the blocks and their threads.

        Return None if this code cannot read such sources.
        """
        split, tables = _first_column_axis(grid, self.lanes), []
        for (shape, steps), join in zip(layouts, self.stage.joins, strict=True):
            strides = tuple(step // 8 if size > 1 else 0 for size, step in zip(shape[1:], steps[1:], strict=True))
            columns = _offsets(grid[split:], strides[split:], self.lanes) if join.source_axes else _offsets((), (), 1)
            tables.append((_offsets(grid[:split], strides[:split], 1), columns))
        if not all(map(_suits, self.variant.accesses, (columns for _, (columns, _) in tables))):
            return None
        rows, width = math.prod(grid[:split]), max(math.prod(grid[split:]), self.lanes)
        work = 0 if self.stage.opaque else rows * width * work_per_point(self.stage)
        threads = 1 if self.stage.opaque else threads
        if self.all_native:
            threads = min(threads, 1 + int(work / THREADED_WORK))
        return width, tables, self._blocks(rows, width, work, threads), threads

    def _blocks(self, rows: int, width: int, work: float, threads: int) -> list[tuple[int, int, int, int]]:
        """Return the first row, number of rows, first column and number of columns of each block.

        A kernel's lanes are independent, so its blocks may suit the threads. NumPy's rounding may depend on a block.
        """
        lanes, alone = self.lanes, len(self.segments) == 1
        count = max(math.ceil(work / BLOCK_WORK), math.ceil(rows * width / max(self.most_points, lanes)), 1)
        count += -count % (threads if self.all_native else 2 if work > HALVED_WORK else 1)
        if count <= rows:
            return [(start, stop - start, 0, width) for start, stop in even_parts(rows, count)]
        vectors = -(-width // lanes)
        parts = even_parts(vectors, min(-(-count // rows), vectors))
        ranges = [(start * lanes, min(stop * lanes, width)) for start, stop in parts]
        if ranges[-1][1] - ranges[-1][0] < lanes:  # too short for a vector
            # Overlapping its neighbour is harmless for a lone kernel, which only writes the same values again.
            ranges[-2:] = [ranges[-2], (width - lanes, width)] if alone else [(ranges[-2][0], width)]
        return [(row, 1, start, stop - start) for row, (start, stop) in itertools.product(range(rows), ranges)]


class _Run:
    """One job of a NativeStage, with the addresses that its blocks share."""

    def __init__(self, code: NativeStage, job: Job, out: Array, inputs: list[Array], tables: list[Any], width: int):
        self.code, self.job, self.out, self.inputs, self.tables, self.width = code, job, out, inputs, tables, width
        self.out_address = _address(out)
        self.input_addresses = [_address(column) for column in inputs]
        self.source_words = [(_address(source), source.strides[0] // 8) for source in job.sources]

    def block(self, stop: ctypes.c_int64, rectangle: tuple[int, int, int, int]) -> None:
        code, (row, rows, column, columns) = self.code, rectangle
        first, count = row * self.width + column, rows * columns
        memory = np.empty(code.spill_size * count + code.scratch_size + 8)
        spill_address = _address(memory)
        scratch_address = (spill_address + 8 * code.spill_size * count + 63) & ~63
        words = [rows, columns, scratch_address, code.pool_address, ctypes.addressof(stop)]
        words += [self.out_address + 8 * first, self.out.strides[0] // 8, 0, 0, spill_address, count, 0, 0]
        for address in self.input_addresses:
            words += [address + 8 * first, 0, 0, 0]
        for source, ((_, by_row), (_, by_column)) in zip(self.source_words, self.tables, strict=True):
            words += [*source, by_row + 8 * row, by_column + 8 * column]
        packed = array.array("q", words)
        for segment, function in zip(code.segments, code.functions, strict=True):
            if segment.native and count * code.most_loop_work > UNINTERRUPTED_WORK:
                interruptible(partial(function, packed.buffer_info()[0]), stop)
            elif segment.native:
                function(packed.buffer_info()[0])
            else:
                self._in_python(segment, function, memory[: code.spill_size * count].reshape(-1, count), rectangle)
            if stop:  # the loops ended early, so nothing may read their values
                raise KeyboardInterrupt
        self.job.advance(count)

    def _in_python(self, segment: Segment, function: Any, spill: Array, rectangle: tuple[int, int, int, int]) -> None:
        (row, rows, column, columns), nodes = rectangle, self.code.graph.nodes
        points = np.arange(rows * columns) + (row * self.width + column)
        window = slice(points[0], points[-1] + 1)
        buffers = [self.out[:, window], spill, *(values[None, window] for values in self.inputs)]
        grid = self.job.out.shape[1:]
        coordinates = np.unravel_index(np.minimum(points, math.prod(grid) - 1), grid) if grid else ()

        def operand(value: int) -> Array:
            place, node = self.code.places[value], nodes[value]
            if place.access == "direct":
                return read(buffers[place.buffer], place.row, node)
            source = self.job.sources[place.buffer - len(buffers)]
            index = tuple(c if n > 1 else 0 for c, n in zip(coordinates, source.shape[1:], strict=True))
            return read(source, place.row, node)[index]

        results = function(self.job.calls, list(map(operand, segment.given)))
        for value, result in zip(segment.wanted, results, strict=True):
            place = self.code.places[value]
            write(buffers[place.buffer], place.row, nodes[value], result)
