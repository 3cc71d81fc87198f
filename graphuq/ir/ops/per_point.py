"""Matrix operations that SciPy does a point at a time: sparse systems, exponentials and generalised eigenproblems."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from graphuq.ir.graph import Array, FrozenArray, Node, Shape
from graphuq.ir.ops import array_functions
from graphuq.ir.ops.matrix_derivatives import linear_system
from graphuq.ir.ops.row import Derivative, Op, Printed, Site, Smoothness, Traced, Trait, calling, expect

SCIPY_CALL = 60_000  # additions: SciPy spends about 15 µs on each matrix, however small


class Pattern(NamedTuple):
    """Where a sparse matrix has entries, by compressed columns."""

    rows: FrozenArray
    starts: FrozenArray


def _sparse_shape(operands: Sequence[Node], pattern: Pattern) -> Shape:
    entries, right = (operand.shape for operand in operands)
    expect(entries == pattern.rows.values.shape, "the entries do not fit the pattern")
    expect(len(right) == 2 and right[0] + 1 == pattern.starts.values.size, "the right-hand side does not fit")
    rows, starts = pattern.rows.values, pattern.starts.values
    ordered = (np.diff(starts, prepend=0) >= 0).all() and starts[-1] == rows.size
    expect(ordered and ((rows >= 0) & (rows < right[0])).all(), "the pattern has entries outside the matrix")
    return right


def _matrices_shape(operands: Sequence[Node], parameter: Any) -> Shape:
    shape = operands[0].shape
    square = len(shape) >= 2 and shape[-1] == shape[-2] and all(operand.shape == shape for operand in operands)
    expect(square, f"equal square matrices are needed, not one of shape {shape}")
    return shape


def _sparse_cost(node: Node, operands: Sequence[Node]) -> tuple[float, float]:
    """Fitted to SuperLU's time on square plates: 7 ms for 13,000 entries, and 45 ms for 88,000."""
    entries = operands[0].size
    return 1, 200 * entries**1.2 + 40 * entries * node.shape[1]


def _cubic(factor: float) -> Callable[[Node, Sequence[Node]], tuple[float, float]]:
    def cost(node: Node, operands: Sequence[Node]) -> tuple[float, float]:
        *stack, order, _ = operands[0].shape
        return math.prod(stack), math.prod(stack) * (factor * order**3 + SCIPY_CALL)

    return cost


def _modes_shape(operands: Sequence[Node], options: tuple[Any, ...]) -> Shape:
    *stack, order, _ = _matrices_shape(operands, None)
    first, last = options[0]
    expect(0 <= first <= last < order, "the eigenvalues that are asked for do not exist")
    return (*stack, order + 1, last + 1 - first)


def _columns(pattern: Pattern) -> Array:
    starts = pattern.starts.values
    return np.repeat(np.arange(starts.size - 1), np.diff(starts))


def _by_rows(pattern: Pattern) -> tuple[Array, Pattern]:
    """Return the order of the entries in the transposed matrix, and its pattern."""
    order = np.argsort(pattern.rows.values, kind="stable")
    starts = np.searchsorted(pattern.rows.values[order], np.arange(pattern.starts.values.size))
    return order, Pattern(FrozenArray(_columns(pattern)[order].astype(np.int64)), FrozenArray(starts.astype(np.int64)))


def _solve_transposed(at: Site, right: Traced) -> Traced:
    order, pattern = _by_rows(at.parameter)
    return at.apply("sparse_solve", at.operands[0][order], right, parameter=pattern)


def _times(at: Site, entries: Traced, x: Traced) -> Traced:
    """Rows of equal length are summed together, so that one full row does not pad all the others."""
    order, (columns, starts) = _by_rows(at.parameter)
    terms, counts = entries[order][:, None] * x[columns.values], np.diff(starts.values)
    groups = [np.flatnonzero(counts == count) for count in np.unique(counts)]
    sums = [np.sum(terms[starts.values[rows, None] + np.arange(counts[rows[0]])], axis=1) for rows in groups]
    return np.concatenate(sums)[np.argsort(np.concatenate(groups))]


_SPARSE_SYSTEM = linear_system(
    lambda at, right: at.apply("sparse_solve", at.operands[0], right, parameter=at.parameter),
    _solve_transposed,
    _times,
    lambda at, u, v: np.sum(u[at.parameter.rows.values] * v[_columns(at.parameter)], axis=-1),
)


def _frechet(at: Site, matrix: Traced, direction: Traced) -> Traced:
    """The derivative of exp at A along E is the upper right block of exp([[A, E], [0, A]]) (Mathias 1996)."""
    order, size = matrix.shape[-1], np.max(abs(direction), axis=(-2, -1), keepdims=True)
    blocks = np.block([[matrix, direction / size], [np.zeros(matrix.shape), matrix]])
    return np.where(size == 0, 0.0, at.apply("expm", blocks)[..., :order, order:] * size)


_EXPM = Derivative(
    lambda at, tangent: _frechet(at, at.operands[0], tangent),
    lambda at, cotangent: [_frechet(at, at.operands[0].mT, cotangent)],
)


def _modes_derivative(at: Site, stiffness: Traced, mass: Traced = None) -> Traced:
    """Fox and Kapoor (1968): the change of each vector is expanded in all the vectors."""
    (first, _), _ = at.parameter
    values, vectors, order = at.result[0], at.result[1:], len(at.operands[0])
    every = at.apply("modes", *at.operands, parameter=((0, order - 1), ()))
    inertia: Traced = None if mass is None else mass @ vectors
    forces = at.total([None if stiffness is None else stiffness @ vectors, None if mass is None else -inertia * values])
    gaps = np.where(np.eye(order, len(values), -first, bool), 0.0, 1 / (values - every[0][:, None]))
    turned = every[1:] @ at.chain(every[1:].T @ forces, gaps)
    scaled = None if mass is None else -vectors * np.sum(vectors * inertia, axis=0) / 2
    return np.vstack([np.sum(vectors * forces, axis=0), at.total([turned, scaled])])


# fmt: off
ROWS = [
    Op("sparse_solve", "ff:f", _sparse_shape, _sparse_cost, Smoothness.SMOOTH, Trait.BLAS,
       numpy=calling(array_functions.sparse_solve, tuple), llvm=None, sympy=None,
       failure="The matrix is singular there. Check its constraints, such as a structure's supports.",
       derivative=_SPARSE_SYSTEM),
    Op("expm", "f:f", _matrices_shape, _cubic(20), Smoothness.SMOOTH, Trait.BLAS,
       numpy="expm({0})", llvm=None, sympy=None, failure=None, derivative=_EXPM),
    # scipy.linalg.eigh, whose eigenvectors may differ in sign from NumPy's. The result is laid out as eigh's is.
    # The parameter has the range of eigenvalues, and SciPy's other options as pairs.
    Op("modes", "*:f", _modes_shape, _cubic(9), Smoothness.SMOOTH, Trait.BLAS,
       numpy=Printed(lambda node, sources, operands, name: f"modes([{', '.join(operands)}], *{node.parameter!r})",
                     lambda node: lambda *matrices: array_functions.modes(matrices, *node.parameter)),
       llvm=None, sympy=None, failure="The second matrix is not positive definite there.",
       derivative=Derivative(_modes_derivative)),
]
# fmt: on
