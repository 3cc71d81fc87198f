"""The weighted sums and projections of a block of a grid's values, in NumPy. The block stays in the cache."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from graphuq.backends.arena import Arena
from graphuq.backends.windows import whole_axes
from graphuq.ir.graph import Array

CACHED_VALUES = 1 << 17  # a megabyte, about the cache of one core
INNER_WEIGHTS = 1024  # a quarter of a level-1 cache


def product(vectors: Sequence[Array]) -> Array:
    """Return the weights of a grid in C order, from those of its axes."""
    return reduce(np.multiply.outer, vectors).ravel() if vectors else np.ones(1)


class Step:
    """The product with one axis's matrix, which moves that axis from the front of the values to the back."""

    def __init__(self, matrix: Array, counts: Array | None) -> None:
        self.matrix = matrix
        self.counts: Array | None = None
        if counts is not None and counts.min() < len(matrix):
            self.counts, self.kept = counts, np.flatnonzero(np.arange(len(matrix)) < counts[:, None])


class RowReduction:
    """Reduces rows that each hold the values on some whole axes, in C order. `matrices` take nodes to coefficients.

    With `counts`, each term over the axes before one is followed by only so many of that axis's rows. An axis of one
    node is skipped, since its value is its coefficient.
    """

    def __init__(self, weights: Sequence[Array], matrices: Sequence[Array], counts: Sequence[Array]) -> None:
        sizes = list(map(len, weights))
        self.size = math.prod(sizes)
        self.terms = int(counts[-1].sum()) if counts else self.size
        inner = len(sizes) - max(whole_axes(sizes, INNER_WEIGHTS), 1)
        self.outer, self.inner = product(weights[:inner]), product(weights[inner:])
        self.steps = [Step(matrix, counts[n] if counts else None) for n, matrix in enumerate(matrices) if sizes[n] > 1]

    def __call__(self, rows: Array, origins: Array, out: Array, arena: Arena) -> Array:
        """Write the coefficients of each (row - central) / scale to `out`, which may be `rows`.

        `origins` has those two, by row. Return the weighted sums of the first four powers, by power and row.
        """
        step = max(CACHED_VALUES // self.size, 1)
        scratch, parts = arena.empty((2, min(step, len(rows)) * self.size)), range(0, len(rows), step)
        blocks = ([array[start : start + step] for array in (rows, *origins, out)] for start in parts)
        return np.concatenate([self._reduce(scratch, *block) for block in blocks], axis=1)

    def _reduce(self, scratch: Array, rows: Array, central: Array, scales: Array, out: Array) -> Array:
        block, spare = scratch[:, : rows.size]
        deviations = block.reshape(self.size, len(rows)).T
        if (scales != 1).any():
            rows, central = np.multiply(rows, 1 / scales[:, None], out=deviations), central / scales
        np.subtract(rows, central[:, None], out=deviations)
        sums, power = np.empty((4, len(self.inner) * len(rows))), block
        for exponent in range(4):
            if exponent:
                power = np.multiply(power, block, out=spare)
            np.dot(self.outer, power.reshape(len(self.outer), -1), out=sums[exponent])
        size = len(block)
        for step in self.steps:
            count, nodes = step.matrix.shape
            values, size = block[:size].reshape(nodes, -1), size // nodes * count
            np.matmul(values.T, step.matrix.T, out=spare[:size].reshape(-1, count))
            if step.counts is None:
                block, spare = spare, block
            else:
                found = spare[:size].reshape(-1, len(step.counts) * count)
                size = len(found) * len(step.kept)
                # With the default mode, `take` would write to a buffer first.
                found.take(step.kept, axis=1, out=block[:size].reshape(len(found), -1), mode="clip")
        out[...] = block[:size].reshape(out.shape)
        return self.inner @ sums.reshape(4, len(self.inner), -1)


class ColumnProjection:
    """Projects, in place, the axes that a block's rows run over."""

    def __init__(self, matrices: Sequence[Array]) -> None:
        self.matrices = [matrix for matrix in matrices if len(matrix) > 1]

    def __call__(self, block: Array, arena: Arena) -> None:
        values, spares, after = block, arena.empty((2, *block.shape)), len(block)
        for place, matrix in enumerate(self.matrices):
            after //= len(matrix)
            out = block if 0 < place == len(self.matrices) - 1 else spares[place % 2]
            shape = -1, len(matrix), after, block.shape[1]
            self._apply(matrix, values.reshape(shape).swapaxes(1, 2), out.reshape(shape).swapaxes(1, 2))
            values = out
        if values is not block:
            block[...] = values

    def _apply(self, matrix: Array, values: Array, out: Array) -> None:
        np.matmul(matrix, values, out=out)
