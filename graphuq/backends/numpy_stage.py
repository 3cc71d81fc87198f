"""Runs a stage as NumPy code."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from graphuq.backends.externals import Calls
from graphuq.backends.numpy_source import Printer
from graphuq.backends.windows import Window, windows
from graphuq.ir.graph import Array, Graph, Node, nested
from graphuq.ir.ops import OPS
from graphuq.ir.ops.row import namespace
from graphuq.passes.plan import Plan, Stage
from graphuq.progress import Advance
from graphuq.threads import run_blocks, steps

CACHED_ELEMENTS = 1 << 15  # arrays of this size stay in the cache from one operation to the next
BATCHED_ELEMENTS = 1 << 21  # external functions get large batches
DRAWN_ELEMENTS = 1 << 18  # `philox` makes many calls, which must outlast handing the interpreter to another thread
MANY_INPUTS, LEAST_BLOCK = 4096, 128  # each input costs a block some Python, so with more, blocks keep so many points
SMALL_OPERATIONS = 64  # times smaller than the largest: in its blocks they have 512 elements, and take less than a call
THREADED_ELEMENTS = 1 << 12  # on smaller arrays, threads only contend for the interpreter


class Job(NamedTuple):
    """A stage's work on one window. Each buffer has a row per element of its values, then the stage's axes."""

    out: Array
    inputs: list[Array]  # one per input node
    sources: list[Array]  # one per join, with length 1 on the axes that it lacks
    calls: Calls
    threads: int
    advance: Advance


def _rows_last(buffer: Array, row: int, node: Node) -> Array:
    return buffer[row : row + node.size].transpose(*range(1, buffer.ndim), 0)


def read(buffer: Array, row: int, node: Node) -> Array:
    """View a value's rows with its own axes last."""
    value = _rows_last(buffer, row, node).reshape(buffer.shape[1:] + node.shape) if node.shape else buffer[row]
    return value != 0 if node.boolean else value


def write(buffer: Array, row: int, node: Node, value: Any) -> None:
    if node.shape:
        flat = np.reshape(value, (*np.shape(value)[: -len(node.shape)], node.size))
        _rows_last(buffer, row, node)[...] = flat
    else:
        buffer[row] = value


def numpy_function(
    graph: Graph, given: Sequence[int], nodes: Sequence[int], wanted: Sequence[int]
) -> Callable[..., Any]:
    """Return a function of a Calls and the given values."""
    count = 1 + max((graph.nodes[index].parameter for index in given if graph.nodes[index].op == "input"), default=0)
    printer = Printer([""] * count)
    source = printer.function("stage", graph, given, nodes, wanted)
    names: dict[str, Any] = namespace(source) | {name: table.values for table, name in printer.tables.items()}
    names |= {name: call for call, name in printer.calls.items()} | {"range": steps}
    exec(compile(source, "<graphuq stage>", "exec"), names)

    def run(calls: Calls, values: Sequence[Array]) -> list[Any]:
        with np.errstate(all="ignore"):
            return names["stage"](calls.on_grid, *values)

    return run


def largest_value(graph: Graph, indices: Sequence[int]) -> int:
    inside = nested(graph.nodes[index] for index in indices)
    return max((node.size for node in inside if node.shape and node.op != "constant"), default=1)


def drawn_inputs(graph: Graph, stage: Stage) -> int:
    """Return the number of random variates that a stage draws at each point, in place of reading inputs."""
    return sum(graph.nodes[index].size for index in stage.nodes if graph.nodes[index].op == "philox")


def least_block(graph: Graph, stage: Stage) -> int:
    """Drawn inputs are arrays, and cost Python only if the graph takes them apart."""
    inputs = len(stage.inputs) + min(drawn_inputs(graph, stage), len(stage.nodes))
    return LEAST_BLOCK if inputs > MANY_INPUTS else 1


def uses_blas(graph: Graph, indices: Sequence[int]) -> bool:
    inside = nested(graph.nodes[index] for index in indices)
    return any(OPS[node.op].uses_blas for node in inside)


class NumpyStage:
    def __init__(self, plan: Plan, stage: Stage) -> None:
        self.stage, self.nodes = stage, plan.graph.nodes
        self.joined = [
            (number, plan.stages[join.stage].exports[value], value)
            for number, join in enumerate(stage.joins)
            for value in join.values
        ]
        given = [*stage.inputs, *(value for _, _, value in self.joined)]
        self.function = numpy_function(plan.graph, given, stage.nodes, list(stage.exports))
        drawn = drawn_inputs(plan.graph, stage)
        elements = BATCHED_ELEMENTS if stage.opaque else DRAWN_ELEMENTS if drawn else CACHED_ELEMENTS
        largest = largest_value(plan.graph, stage.nodes)
        self.block_points = max(least_block(plan.graph, stage), elements // largest)
        self.uses_blas = uses_blas(plan.graph, stage.nodes)
        self.mean_size = stage.cost.operations / max(stage.cost.nodes, 1)
        # A loop over a long vector's elements is mostly small operations, which a small block would leave to Python.
        # The stages before a solver keep their blocks, on which their rounding may depend.
        if not plan.feeding_externals and self.mean_size * SMALL_OPERATIONS < largest:
            by_mean = int(CACHED_ELEMENTS / max(self.mean_size, 1))
            self.block_points = max(self.block_points, min(by_mean, BATCHED_ELEMENTS // largest))

    def fill(self, job: Job) -> None:
        def block(window: Window) -> None:
            inputs = [column[window] for column in job.inputs]
            sources = [cut(source, window) for source in job.sources]
            self._fill_block(job._replace(out=cut(job.out, window), inputs=inputs, sources=sources))

        if math.prod(job.out.shape[1:]) <= self.block_points:
            self._fill_block(job)
        else:
            threaded = not self.stage.opaque and self.block_points * self.mean_size >= THREADED_ELEMENTS
            run_blocks(block, list(windows(job.out.shape[1:], self.block_points)), job.threads if threaded else 1)

    def _fill_block(self, job: Job) -> None:
        values = job.inputs + [read(job.sources[number], row, self.nodes[value]) for number, row, value in self.joined]
        for (value, row), array in zip(self.stage.exports.items(), self.function(job.calls, values), strict=True):
            write(job.out, row, self.nodes[value], array)
        job.advance(math.prod(job.out.shape[1:]))


def cut(buffer: Array, window: Window) -> Array:
    """An axis of length 1 is one that the buffer lacks, and it serves every window."""
    parts = (part if n > 1 else slice(None) for part, n in zip(window, buffer.shape[1:], strict=True))
    return buffer[:, *parts]
