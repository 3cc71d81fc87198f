"""Banded systems.

A band with `lower` diagonals below the main one and `upper` above is stored as in LAPACK, a column to each row:
entry (i, j) is at [j, upper + i - j]. Its LU factors take `lower` more places in front, for fill-in, and one behind,
for how far down the column's pivot was. The factors are a value of their own, so they are computed only once for all
right-hand sides, and outside any loop that does not change the matrix.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from graphuq.ir.graph import Array, Node, Shape
from graphuq.ir.ops import array_functions
from graphuq.ir.ops.matrix_derivatives import linear_system
from graphuq.ir.ops.row import (
    PIECEWISE_CONSTANT,
    Derivative,
    Elements,
    Emitter,
    Index,
    Loops,
    Lowering,
    Op,
    Printed,
    Site,
    Smoothness,
    Traced,
    Trait,
    Value,
    calling,
    expect,
)

WIDEST_BAND = 128  # diagonals; as for a dense system, a wider one overflows the cache, and LAPACK is faster


class Band(NamedTuple):
    lower: int
    upper: int
    definite: bool = False  # symmetric, and required to be positive definite; no rows are exchanged

    @property
    def diagonal(self) -> int:
        """The place of the main diagonal in a row of the factors."""
        return self.lower + self.upper

    @property
    def factor_width(self) -> int:
        return 2 * self.lower + self.upper + 2


def _factor_shape(operands: Sequence[Node], band: Band) -> Shape:
    shape = operands[0].shape
    expect(len(shape) == 2 and shape[1] == band.diagonal + 1, f"an array of shape {shape} does not hold {band}")
    return shape[0], band.factor_width


def _substitution_shape(operands: Sequence[Node], band: Band) -> Shape:
    right, factors = operands[1].shape, operands[2].shape
    fits = len(right) == 2 and factors == (right[0], band.factor_width) == _factor_shape(operands, band)
    expect(fits, f"factors of shape {factors} do not fit a right-hand side of shape {right}")
    return right


def _reach(emit: Emitter, most: int, left: Index) -> Index:
    """Return one more than the steps that can be taken, of at most `most`, when `left` rows or columns remain."""
    if isinstance(left, int):
        return min(most, left) + 1
    return emit.integer("add", emit.integer("smin", most, left), 1)


def _as_float(emit: Emitter, index: Index) -> Value:
    if isinstance(index, int):
        return emit.literal(float(index))
    return emit.pack([emit.assign(f"sitofp i64 {index} to double")] * emit.lanes)


def _exchange(emit: Emitter, array: Any, where: Value, a: Index, b: Index) -> None:
    first, second = array(a), array(b)
    array.store(a, emit("where", where, second, first))
    array.store(b, emit("where", where, first, second))


def _factor_loops(code: Lowering, node: Node, sources: Sequence[Node], operands: Sequence[Elements]) -> Elements:
    """Gaussian elimination with partial pivoting, as LAPACK's dgbtf2 does it."""
    emit, band, (order, width) = code.emit, node.parameter, node.shape
    add, factors = partial(emit.integer, "add"), code.scratch.copy(lambda _: code.emit.literal(0.0), node.size)

    def load(j: Index) -> None:
        start = emit.integer("mul", j, band.diagonal + 1)
        factors.fill(lambda i: operands[0](add(start, i)), band.diagonal + 1, emit.offset(j, width, band.lower))

    def eliminate(j: Index, failed: Value) -> list[Value]:
        corner, left = emit.offset(j, width, band.diagonal), emit.integer("sub", order - 1, j)
        rows, columns = (
            _reach(emit, band.lower, left),
            _reach(emit, band.upper if band.definite else band.diagonal, left),
        )

        def top(right: Index) -> Index:
            """The place of entry (j, j + right); those below it follow."""
            return emit.offset(right, width - 1, corner)

        def compare(down: Index, largest: Value, place: Value) -> list[Value]:
            size = emit("absolute", factors(add(corner, down)))
            larger = emit("greater", size, largest)
            return [emit("where", larger, size, largest), emit("where", larger, _as_float(emit, down), place)]

        def exchange(down: Index) -> None:
            chosen = emit("equal", place, _as_float(emit, down))
            stop = emit.assign(f"select i1 {emit.any_lane(chosen)}, i64 {columns}, i64 0")
            emit.loop(0, stop, lambda right: _exchange(emit, factors, chosen, top(right), add(top(right), down)))

        def scale(down: Index) -> None:
            factors.store(add(corner, down), emit("divide", factors(add(corner, down)), pivot))

        def subtract(right: Index) -> None:
            def entry(down: Index) -> None:
                change = emit("multiply", factors(add(corner, down)), above)
                factors.store(add(start, down), emit("subtract", factors(add(start, down)), change))

            above = factors(start := top(right))
            emit.loop(1, rows, entry)

        if band.lower and not band.definite:
            _, place = emit.loop(1, rows, compare, [emit("absolute", factors(corner)), emit.literal(0.0)])
            factors.store(emit.offset(j, width, width - 1), place)
            emit.loop(1, rows, exchange)
        pivot = factors(corner)
        if band.lower:
            emit.loop(1, rows, scale)
            emit.loop(1, columns, subtract)
        return [emit("logical_or", failed, emit("less_equal" if band.definite else "equal", pivot, 0.0))]

    emit.loop(0, order, load)
    (failed,) = emit.loop(0, order, eliminate, [emit.literal(False)])
    stop = emit.assign(f"select i1 {emit.any_lane(failed)}, i64 {node.size}, i64 0")
    emit.loop(0, stop, lambda i: factors.store(i, emit("where", failed, math.nan, factors(i))))
    return factors


def _substitution_loops(code: Lowering, node: Node, sources: Sequence[Node], operands: Sequence[Elements]) -> Elements:
    emit, band, (order, sides), factors = code.emit, node.parameter, node.shape, operands[2]
    width, x = band.factor_width, code.scratch.copy(operands[1], node.size)

    def subtract(j: Index, here: Index, direction: int, stop: Index) -> None:
        """Subtract column j, below or above its diagonal, times the unknown that has been found."""

        def entry(step: Index) -> None:
            there = emit.offset(step, direction * sides, here)
            change = emit("multiply", factors(emit.offset(step, direction, corner)), known)
            x.store(there, emit("subtract", x(there), change))

        known, corner = x(here), emit.offset(j, width, band.diagonal)
        emit.loop(1, stop, entry)

    def solve(side: Index) -> None:
        def forward(j: Index) -> None:
            def exchange(down: Index) -> None:
                _exchange(emit, x, emit("equal", place, _as_float(emit, down)), here, emit.offset(down, sides, here))

            here, rows = emit.offset(j, sides, side), _reach(emit, band.lower, emit.integer("sub", order - 1, j))
            if not band.definite:
                place = factors(emit.offset(j, width, width - 1))
                emit.loop(1, rows, exchange)
            subtract(j, here, 1, rows)

        def backward(from_end: Index) -> None:
            j = emit.integer("sub", order - 1, from_end)
            here = emit.offset(j, sides, side)
            x.store(here, emit("divide", x(here), factors(emit.offset(j, width, band.diagonal))))
            subtract(j, here, -1, _reach(emit, band.upper if band.definite else band.diagonal, j))

        emit.loop(0, order if band.lower else 0, forward)
        emit.loop(0, order, backward)

    emit.loop(0, sides, solve)
    return x


def band_rows(order: int, band: Band) -> tuple[Array, Array, Array]:
    """Return the row and the column of each place in a band's storage, and whether the matrix has that entry."""
    columns, places = np.indices((order, band.diagonal + 1))
    rows = columns + places - band.upper
    return rows, columns, (rows >= 0) & (rows < order)


def _transposed(storage: Traced, band: Band) -> tuple[Traced, Band]:
    flipped = band._replace(lower=band.upper, upper=band.lower)
    rows, columns, inside = band_rows(len(storage), flipped)
    places = np.where(inside, rows * (band.diagonal + 1) + band.upper + columns - rows, storage.size)
    return np.append(storage, 0.0)[places], flipped


def _solve_transposed(at: Site, right: Traced) -> Traced:
    storage, band = _transposed(at.operands[0], at.parameter)
    return at.apply("band_solve", storage, right, at.apply("band_factor", storage, parameter=band), parameter=band)


def _times(at: Site, storage: Traced, x: Traced) -> Traced:
    by_row, band = _transposed(storage, at.parameter)
    return np.sum(by_row * np.moveaxis(_along_columns(x, band), -1, 0), axis=-1).T


def _along_columns(x: Traced, band: Band) -> Traced:
    """Return the row of x that meets each place of a band's storage, and zeros outside the matrix."""
    rows, _, inside = band_rows(len(x), band)
    return np.pad(x, [(0, 1), (0, 0)])[np.where(inside, rows, len(x))]


_SYSTEM = linear_system(
    lambda at, right: at.apply("band_solve", at.operands[0], right, at.operands[2], parameter=at.parameter),
    _solve_transposed,
    _times,
    lambda at, u, v: np.sum(_along_columns(u, at.parameter) * v[:, None], axis=-1),
)
_DERIVATIVE = Derivative(
    lambda at, matrix, right, factors: _SYSTEM.forward(at, matrix, right),
    lambda at, cotangent: [*_SYSTEM.reverse(at, cotangent), None],  # type: ignore[misc]
)


def _solve_source(node: Node, sources: Sequence[Node], operands: Sequence[str], name: Any) -> str:
    return f"band_solve({operands[2]}, {operands[1]}, {node.parameter.lower}, {node.parameter.upper})"


def _solve_at_point(node: Node) -> Callable[..., Any]:
    return lambda matrix, right, factors: array_functions.band_solve(factors, right, *node.parameter[:2])


def _is_narrow(node: Node, operands: Sequence[Node]) -> bool:
    return max(node.parameter.lower, node.parameter.upper) < WIDEST_BAND


def _factor_cost(node: Node, operands: Sequence[Node]) -> tuple[float, float]:
    band, order = node.parameter, node.shape[0]
    return 1, node.size + 2 * order * band.lower * min(band.diagonal, order / 3)


def _substitution_cost(node: Node, operands: Sequence[Node]) -> tuple[float, float]:
    return 1, 2 * node.size * min(node.parameter.factor_width, node.shape[0])


_SMOOTH = Smoothness.SMOOTH

# fmt: off
ROWS = [
    # Only band_solve reads the factors, and it takes its derivative from the matrix itself.
    Op("band_factor", "f:f", _factor_shape, _factor_cost, _SMOOTH, Trait.BLAS | Trait.READS_ONCE,
       numpy=calling(array_functions.band_factor, tuple), llvm=Loops(_factor_loops, _is_narrow), sympy=None,
       failure="The matrix is singular there, or not positive definite where it must be. Check its constraints.",
       derivative=PIECEWISE_CONSTANT),
    # Its operands are the band, the right-hand sides, and the band's factors.
    Op("band_solve", "fff:f", _substitution_shape, _substitution_cost, _SMOOTH, Trait.BLAS,
       numpy=Printed(_solve_source, _solve_at_point), llvm=Loops(_substitution_loops, _is_narrow), sympy=None,
       failure=None, derivative=_DERIVATIVE),
]
# fmt: on
