"""Puts values in order as far as a quantile sketch needs, which natively takes half the time of sorting them.

A counting sort distributes the values among cells of equal width. Only crowded cells are then sorted: those of the two
tails, and any around an atom or a narrow peak. Both back ends give the same order.
"""

import math

import numpy as np

from graphuq.backends.native.emitter import Emitter, Index
from graphuq.backends.native.routines import ARGUMENTS, load_words, routine_if_available
from graphuq.ir.graph import Array

BREAK_EVEN = 1 << 23  # values of a study: the kernel saves about 2 ns on each, and takes some 7 ms to compile
SHORTEST = 1 << 14  # values at a time; fewer are sorted as fast
CELLS_PER_BIN, CROWDED = 4, 2  # a cell is crowded with more values than this many bins hold
MOST_CELLS = 1 << 16  # NumPy has a radix sort for integers of 16 bits
SECTIONS = 64  # of the cells, which are sorted or left as wholes
LEADING, OUTSIDE = 256, 4  # the cells span the leading values, less this many at each end


def roughly_sorted(values: Array, bins: int, total: int, native: bool) -> Array:
    """Reorder each row, which may be overwritten, so that a value's place is within CROWDED bins of its rank.

    Of n values, a bin at rank r holds π √(r (n − r)) / `bins`. The values are one batch of a `total`.
    """
    count, cells = values.shape[1], min(SECTIONS * -(-CELLS_PER_BIN * bins // SECTIONS), MOST_CELLS)
    if count < SHORTEST or total < BREAK_EVEN:
        values.sort(axis=1)
        return values
    kernel = routine_if_available(_counting_sort) if native else None
    ordered, places = np.empty(values.shape), np.empty(count, np.int32)
    for row, target in zip(np.ascontiguousarray(values), ordered, strict=True):
        lower, upper = np.sort(row[:LEADING])[[OUTSIDE, ~OUTSIDE]].tolist()
        if lower == upper:  # one cell would hold nearly all
            target[:] = np.sort(row)
            continue
        starts, grid = np.zeros(cells + 2, np.int32), np.array([lower, cells / (upper - lower), cells - 1])
        if kernel:
            kernel(row, target, places, starts, grid, count, cells)
        else:
            _in_numpy(row, target, starts, *grid)
        fullest = (starts[1:-1] - starts[:-2]).reshape(SECTIONS, -1).max(axis=1)
        ends = starts[: -1 : cells // SECTIONS]
        allowed = np.sqrt(ends * (float(count) - ends)) * (CROWDED * math.pi / bins)
        for section in np.flatnonzero(fullest > np.minimum(allowed[1:], allowed[:-1])).tolist():
            target[ends[section] : ends[section + 1]].sort()
    return ordered


def _in_numpy(values: Array, out: Array, starts: Array, lower: float, density: float, last: float) -> None:
    with np.errstate(over="ignore", invalid="ignore"):
        cells = np.fmin(np.fmax((values - lower) * density, 0), last).astype(np.uint16)
    values.take(cells.argsort(kind="stable"), out=out)
    starts[1:] = np.bincount(cells, minlength=len(starts) - 1).cumsum()


def _counting_sort(emit: Emitter) -> None:
    """`starts` begins as zeros, and ends with the first place of each cell. `places` is for each value's cell."""
    names = "*values *out *places *starts *grid count cells"
    values, out, places, starts, grid, count, cells = load_words(emit, ARGUMENTS, names)
    lower, density, last = (emit.load_uniform(emit.address(grid, place), False) for place in range(3))
    # Cell k is counted in entry k + 2. The running sums then leave its start in entry k + 1, and filling it its end.
    counts, cursors = (emit.address(starts, shift, "i32") for shift in (2, 1))

    def load(table: str, index: Index) -> str:
        return emit.assign(f"load i32, ptr {emit.address(table, index, 'i32')}")

    def add(table: str, index: Index, amount: Index) -> str:
        total = emit.assign(f"add i32 {(old := load(table, index))}, {amount}")
        emit.lines.append(f"  store i32 {total}, ptr {emit.address(table, index, 'i32')}")
        return old

    def widened(number: str) -> str:
        return emit.assign(f"zext i32 {number} to i64")

    def locate(start: Index) -> None:
        final = emit.integer("sub", count, emit.lanes)  # the last vector overlaps the one before it
        row, kind = emit.integer("smin", start, final), f"<{emit.lanes} x i32>"
        place = emit("multiply", emit("subtract", emit.load(emit.address(values, row), False), lower), density)
        place = emit("where", emit("greater", place, 0.0), place, 0.0)  # also if it is NaN
        place = emit("where", emit("less", place, last), place, last)
        cell = emit.assign(f"fptosi {emit.typed(place)} to {kind}")
        emit.lines.append(f"  store {kind} {cell}, ptr {emit.address(places, row, 'i32')}, align 4")

    def tally(row: Index) -> None:
        add(counts, widened(load(places, row)), 1)

    def accumulate(cell: Index) -> None:
        add(counts, cell, load(cursors, cell))

    def move(row: Index) -> None:
        place = widened(add(cursors, widened(load(places, row)), 1))
        value = emit.assign(f"load double, ptr {emit.address(values, row)}")
        emit.lines.append(f"  store double {value}, ptr {emit.address(out, place)}")

    emit.loop(0, count, locate, step=emit.lanes)
    for stop, step in ((count, tally), (cells, accumulate), (count, move)):
        emit.loop(0, stop, step)
