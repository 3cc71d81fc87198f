"""Runs a table of weighted sums and products on vectors of points, in the cache. Any polynomial is such a table."""

from typing import NamedTuple

import numpy as np

from graphuq.backends.native.emitter import Emitter, Index, Value
from graphuq.backends.native.routines import ARGUMENTS, load_words, routine, row_address
from graphuq.ir.graph import Array

REGISTERS = 4  # of points at a time: the fewest that hide most of the latency of a sum


class Sums(NamedTuple):
    """Steps, each of which sets row[target] = row[addend] + row[factor] × Σ weight × row[source].

    A step has so many of the sources and weights as its length. Row 0 holds 1, and a row that is never set holds 0.
    """

    targets: Array
    addends: Array
    factors: Array
    lengths: Array
    sources: Array
    weights: Array


def _run(emit: Emitter) -> None:
    names = (
        "*rows *steps *sources *weights *columns *results *inputs *outputs step_count input_count output_count points"
    )
    rows, steps, sources, weights, columns, results, inputs, outputs, *counts, points = load_words(
        emit, ARGUMENTS, names
    )

    def step(number: Index) -> None:
        own = row_address(emit, steps, number, 5)
        target, addend, factor, start, stop = load_words(emit, own, "target addend factor start stop")

        def row(offset: Index) -> Value:
            return emit.load(emit.address(rows, offset), False)

        def term(place: Index, total: Value) -> list[Value]:
            weight = emit.load_uniform(emit.address(weights, place), False)
            return [emit.primitive("llvm.fmuladd", weight, row(emit.load_integer(sources, place)), total)]

        (total,) = emit.loop(start, stop, term, [emit.literal(0.0)])
        emit.store(emit.address(rows, target), emit.primitive("llvm.fmuladd", total, row(factor), row(addend)))

    def vector(first: Index) -> None:
        def ends(outside: str, inside: str, n: Index) -> tuple[str, str]:
            return emit.address(outside, emit.offset(n, points, first)), emit.address(
                rows, emit.load_integer(inside, n)
            )

        def copy(source: str, target: str) -> None:
            emit.store(target, emit.load(source, False))

        emit.loop(0, counts[1], lambda n: copy(*ends(columns, inputs, n)))
        emit.loop(0, counts[0], step)
        emit.loop(0, counts[2], lambda n: copy(*reversed(ends(results, outputs, n))))

    emit.loop(0, points, vector, step=emit.lanes)


class NativeSums:
    def __init__(self, sums: Sums, row_count: int, inputs: Array, outputs: Array) -> None:
        self._routine, self._row_count = routine(_run, registers=REGISTERS), row_count
        lanes, stops = self._routine.lanes, np.cumsum(sums.lengths)
        steps = [lanes * sums.targets, lanes * sums.addends, lanes * sums.factors, stops - sums.lengths, stops]
        tables = np.column_stack(steps), lanes * sums.sources, lanes * inputs, lanes * outputs
        self._steps, self._sources, self._inputs, self._outputs = (table.astype(np.int64) for table in tables)
        self._weights = np.ascontiguousarray(sums.weights, float)

    def __call__(self, given: list[Array], count: int) -> Array:
        """Take a column for each input, and return the outputs by row and point."""
        lanes = self._routine.lanes
        points, memory = count + -count % lanes, np.zeros(lanes * self._row_count + 8)
        rows = memory[-memory.ctypes.data % 64 // 8 :]  # on a cache line
        rows[:lanes] = 1.0
        columns, results = np.zeros((len(given), points)), np.empty((len(self._outputs), points))
        for column, values in zip(columns, given, strict=True):
            column[:count] = values
        arrays = rows, self._steps, self._sources, self._weights, columns, results, self._inputs, self._outputs
        self._routine(*arrays, len(self._steps), len(columns), len(results), points)
        return results[:, :count]
