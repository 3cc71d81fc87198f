"""The reductions of `backends/reductions.py` as native code, which is the same for every model and level.

BLAS spends longer on copying such thin matrices than on multiplying them, and NumPy needs a pass for each power.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from graphuq.backends.arena import Arena
from graphuq.backends.native.emitter import Emitter, Index, Value
from graphuq.backends.native.routines import ARGUMENTS, load_words, routine, row_address, words
from graphuq.backends.native.toolchain import NativeUnavailableError
from graphuq.backends.reductions import ColumnProjection, RowReduction
from graphuq.ir.graph import Array

# Rows of a product that are summed side by side: 8 hide the latency of a multiply-add, and 12 fit AVX2's registers.
HEIGHT, MOST_HEIGHT = 8, 12
LARGEST_MATRIX, SHORTEST_ROW = 64, 64  # nodes and values; beyond these, BLAS is as fast
AHEAD = 64  # values. The processor does not foresee reads from many distant rows; prefetching halves their time.


def row_reduction(
    weights: Sequence[Array], matrices: Sequence[Array], counts: Sequence[Array], native: bool
) -> RowReduction:
    """Return native code if that is asked for, and suits the sizes."""
    sizes = list(map(len, weights))
    if native and math.prod(sizes) >= SHORTEST_ROW and max(sizes) <= LARGEST_MATRIX:
        with suppress(NativeUnavailableError):  # as on a cluster's worker, where the stages have warned of it
            return NativeRowReduction(weights, matrices, counts)
    return RowReduction(weights, matrices, counts)


def column_projection(matrices: Sequence[Array], native: bool) -> ColumnProjection:
    suits = native and max(map(len, matrices)) <= LARGEST_MATRIX
    return NativeColumnProjection(matrices) if suits else ColumnProjection(matrices)


def _intrinsic(emit: Emitter, name: str, *arguments: str) -> None:
    """Call one that returns nothing. Each argument begins with its type."""
    emit.declarations[name] = f"declare void @{name}({', '.join(argument.split()[0] for argument in arguments)})"
    emit.lines.append(f"  call void @{name}({', '.join(arguments)})")


def _multiply_add(emit: Emitter, *values: Value) -> Value:
    return emit.primitive("llvm.fmuladd", *values)


def _product(emit: Emitter, height: int, step: str, left: str, right: str, out: str, prefetch: bool) -> None:
    """out[start of row r + c] = Σ left[i, r] × right[i, c]. Each tile of rows has its starts and then its width.

    A row may be shorter than its tile is wide. Columns go from the last, so the next row overwrites the excess.
    """
    table, tiles, nodes, left_pitch, right_pitch = load_words(emit, step, "*table tiles nodes left_pitch right_pitch")

    def rows(tile: Index) -> None:
        *starts, width = load_words(emit, row_address(emit, table, tile, height + 1), "start " * height + "width")
        factors = row_address(emit, left, tile, height)

        def columns(done: Index) -> None:
            first = emit.integer("smax", emit.integer("sub", emit.integer("sub", width, emit.lanes), done), 0)

            def node(i: Index, *sums: Value) -> list[Value]:
                address = emit.address(right, emit.offset(i, right_pitch, first))
                if prefetch:
                    ahead = emit.address(address, -AHEAD)
                    _intrinsic(emit, "llvm.prefetch.p0", f"ptr {ahead}", "i32 0", "i32 3", "i32 1")
                vector, row = emit.load(address, False), row_address(emit, factors, i, left_pitch)
                scalars = [emit.load_uniform(emit.address(row, r), False) for r in range(height)]
                return [_multiply_add(emit, a, vector, total) for a, total in zip(scalars, sums, strict=True)]

            totals, target = emit.loop(0, nodes, node, [emit.literal(0.0)] * height), emit.address(out, first)
            for start, total in zip(starts, totals, strict=True):
                emit.store(emit.address(target, start), total)

        emit.loop(0, width, columns, step=emit.lanes)

    emit.loop(0, tiles, rows)


def _power_sums(emit: Emitter, values: str, out: str, origin: str, weights: str) -> list[Value]:
    """Write a row's deviations to `out`, and return their power sums by lane."""
    outer, outers, inner, inners = load_words(emit, weights, "*outer outers *inner inners")
    factor, shift = (emit.load_uniform(emit.address(origin, n), False) for n in range(2))
    last, zeros = emit.integer("sub", inners, emit.lanes), [emit.literal(0.0)] * 4

    def line(number: Index, *totals: Value) -> list[Value]:
        def vector(first: Index, *sums: Value) -> list[Value]:
            place = emit.offset(number, inners, emit.integer("smin", first, last))
            deviation = _multiply_add(emit, emit.load(emit.address(values, place), False), factor, shift)
            emit.store(emit.address(out, place), deviation)
            weight, square = emit.load(emit.address(inner, first), False), emit("multiply", deviation, deviation)
            weighted = emit("multiply", weight, square)
            pairs = (weight, deviation), (weight, square), (weighted, deviation), (weighted, square)
            return [_multiply_add(emit, *pair, total) for pair, total in zip(pairs, sums, strict=True)]

        sums = emit.loop(0, inners, vector, zeros, emit.lanes)
        weight = emit.load_uniform(emit.address(outer, number), False)
        return [_multiply_add(emit, weight, *pair) for pair in zip(sums, totals, strict=True)]

    return emit.loop(0, outers, line, zeros)


def _fold(emit: Emitter, height: int) -> None:
    """For each row: sum its powers, take its steps between the halves of the scratch, and copy out the result."""
    names = "*values *out *origins *sums *scratch *weights *steps rows size terms result count"
    values, out, origins, sums, scratch, weights, steps, rows, size, terms, result, count = load_words(
        emit, ARGUMENTS, names
    )

    def step(number: Index) -> None:
        own = row_address(emit, steps, number, 8)  # three, and the product's five
        source, matrix, target = load_words(emit, own, "source *matrix target")
        operands = emit.address(scratch, source), matrix, emit.address(scratch, target)
        _product(emit, height, emit.address(own, 3), *operands, prefetch=False)

    def fold(row: Index) -> None:
        source, origin = row_address(emit, values, row, size), row_address(emit, origins, row, 2)
        for power, total in enumerate(_power_sums(emit, source, scratch, origin, weights)):
            emit.store(row_address(emit, sums, emit.offset(row, 4, power), emit.lanes), total)
        emit.loop(0, count, step)
        ends = f"ptr {row_address(emit, out, row, terms)}", f"ptr {emit.address(scratch, result)}"
        _intrinsic(emit, "llvm.memcpy.p0.p0.i64", *ends, f"i64 {emit.integer('mul', terms, 8)}", "i1 false")

    emit.loop(0, rows, fold)


def _multiply(emit: Emitter, height: int) -> None:
    """Multiply by one matrix each of a two-dimensional stack of others."""
    names = "*matrix *values *out firsts seconds values_first values_second out_first out_second"
    matrix, values, out, firsts, seconds, *pitches = load_words(emit, ARGUMENTS, names)

    def one(i: Index, j: Index) -> None:
        source, target = (emit.offset(i, a, emit.integer("mul", j, b)) for a, b in (pitches[:2], pitches[2:]))
        operands = matrix, emit.address(values, source), emit.address(out, target)
        _product(emit, height, emit.address(ARGUMENTS, len(names.split())), *operands, prefetch=True)

    emit.loop(0, firsts, lambda i: emit.loop(0, seconds, lambda j: one(i, j)))


def _tiles(starts: Array, widths: Array, height: int, lanes: int) -> Array:
    """Return the table of a product's rows."""
    length = len(widths) + -len(widths) % height
    starts, widths = (_padded(values, length).reshape(-1, height) for values in (starts, widths))
    return np.column_stack([starts, np.maximum(widths.max(axis=1), lanes)]).astype(np.int64)


def _height(nodes: int) -> int:
    """Share a matrix's rows evenly among the fewest tiles."""
    return math.ceil(nodes / math.ceil(nodes / MOST_HEIGHT))


def _padded(values: Array, length: int) -> Array:
    """Return a copy in C order, with the last of each row repeated up to a length."""
    return values.take(np.arange(length), axis=-1, mode="clip")


class NativeRowReduction(RowReduction):
    def __init__(self, weights: Sequence[Array], matrices: Sequence[Array], counts: Sequence[Array]) -> None:
        super().__init__(weights, matrices, counts)
        self._arguments, self._routine = (weights, matrices, counts), routine(_fold, HEIGHT)
        lanes, inner = self._routine.lanes, self.inner
        whole = len(inner) // lanes * lanes  # the last vector overlaps the one before, with weights of 0 there
        self._held = [np.concatenate([inner[:whole], np.zeros(-len(inner) % lanes), inner[whole:]])]
        self._weights = np.array(words(self.outer, len(self.outer), self._held[0], len(inner)), np.int64)
        self._half, steps, size = self.size + LARGEST_MATRIX + HEIGHT, [], self.size
        for place, step in enumerate(self.steps):
            matrix, pattern = step.matrix, np.array([len(step.matrix)]) if step.counts is None else step.counts
            widths = np.tile(pattern, size // matrix.shape[1] // len(pattern))
            size = int(widths.sum())
            # The rows that fill the last tile are read from past the end, and written there.
            table = _tiles(np.append(0, np.cumsum(widths)), widths, HEIGHT, lanes)
            right = _padded(matrix.T, max(len(matrix), lanes))
            ends = self._half * (place % 2), right, self._half * (1 - place % 2)
            steps.append(words(*ends, table, len(table), len(right), len(widths), right.shape[1]))
            self._held += table, right
        self._table = np.array(steps, np.int64)

    def __reduce__(self) -> tuple[Any, ...]:
        return row_reduction, (*self._arguments, True)

    def __call__(self, rows: Array, origins: Array, out: Array, arena: Arena) -> Array:
        central, scales = origins
        lines, sums = np.column_stack([1 / scales, -central / scales]), np.empty((len(rows), 4, self._routine.lanes))
        arrays = np.ascontiguousarray(rows, float), out, lines, sums, arena.empty((2, self._half))
        sizes = len(rows), self.size, self.terms, self._half * (len(self.steps) % 2), len(self.steps)
        self._routine(*arrays, self._weights, self._table, *sizes)
        return sums.sum(axis=2).T


class NativeColumnProjection(ColumnProjection):
    def __init__(self, matrices: Sequence[Array]) -> None:
        super().__init__(matrices)
        self._routines = {len(matrix): routine(_multiply, _height(len(matrix))) for matrix in self.matrices}

    def _apply(self, matrix: Array, values: Array, out: Array) -> None:
        *stack, nodes, width = values.shape
        if width < (kernel := self._routines[nodes]).lanes:
            return super()._apply(matrix, values, out)
        (*source, pitch), (*target, step) = ([stride // 8 for stride in a.strides[:3]] for a in (values, out))
        table = _tiles(step * np.arange(nodes), np.full(nodes, width), _height(nodes), kernel.lanes)
        left = _padded(matrix.T, _height(nodes) * len(table))
        kernel(left, values, out, *stack, *source, *target, table, len(table), nodes, left.shape[1], pitch)
