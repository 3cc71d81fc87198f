"""Three ways to hold chaos coefficients: a full tensor, a list, and tensor trains.

Each holds an output less its mean, with an axis per group of inputs and a row of that group's basis per index.
All three have the methods that `Tensor` documents.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from graphuq.compiler import whole_axes
from graphuq.ir.graph import Array
from graphuq.quadrature.basis import Basis
from graphuq.results.polynomials import Polynomial, TermMatrix, TrainProduct, contracted
from graphuq.threads import run_blocks

ROW_VALUES, BLOCK_VALUES = 1 << 12, 1 << 18  # of a large tensor, as it is read: they fit the first and second caches

Selection = Mapping[int, Array]  # by axis, which of its rows count
Weights = Mapping[int, tuple[Array, Array]]  # by axis, a weight and a degree for each row that has a polynomial


class Tensor:
    def __init__(self, values: Array, threads: int = 1) -> None:
        self.values, self._threads = values, threads  # the values go by component, then by axis
        self.count = values[0].size  # of the numbers that hold one component

    @cached_property
    def _squares(self) -> Array:
        return np.square(self.values)

    def energy(self, selection: Selection, averaged: bool) -> Array:
        """Return, per component, the sum of the selected squares. Other axes count whole, or by row 0 if `averaged`."""
        shape = self.values.shape
        if averaged:
            key = (slice(None) if axis in selection else 0 for axis in range(len(shape) - 1))
            squares = np.square(self.values[(..., *key)])
        elif len(selection) == 1:
            (axis,) = selection
            squares = self._marginals[axis]
        else:
            squares = self._squares.sum(tuple(1 + axis for axis in range(len(shape) - 1) if axis not in selection))
        for axis in sorted(selection, reverse=True):
            squares = squares @ selection[axis]
        return squares

    @cached_property
    def _marginals(self) -> list[Array]:
        """The energy in each row of each axis. A large tensor is read once, as a matrix between two sets of axes."""
        components, *sizes = self.values.shape
        if self.count <= BLOCK_VALUES:
            return _sums_by_axis(np.square(self.values), sizes)
        cut = len(sizes) - max(whole_axes(sizes, ROW_VALUES), 1)
        matrices = self.values.reshape(components, -1, math.prod(sizes[cut:]))
        step = max(BLOCK_VALUES // matrices.shape[2], 1)
        blocks = [matrix[start : start + step] for matrix in matrices for start in range(0, len(matrix), step)]
        sums = run_blocks(lambda b: (np.einsum("rc,rc->r", b, b), np.einsum("rc,rc->c", b, b)), blocks, self._threads)
        rows, columns = (np.concatenate(part).reshape(components, -1) for part in zip(*sums, strict=True))
        columns = columns.reshape(components, -1, matrices.shape[2]).sum(axis=1)
        return _sums_by_axis(rows, sizes[:cut]) + _sums_by_axis(columns, sizes[cut:])

    def at(self, rows: Sequence[int]) -> Array:
        """Return one coefficient per component."""
        return np.moveaxis(self.values, 0, -1)[tuple(rows)]

    def by_degree(self, weights: Weights) -> Array:
        """Return weighted sums of coefficients, by component and total degree. Other axes count by their row 0."""
        key = [slice(len(weights[axis][0])) if axis in weights else 0 for axis in range(self.values.ndim - 1)]
        part = self.values[(slice(None), *key)]
        rows = np.indices(part.shape[1:]).reshape(len(weights), part[0].size)
        return _by_degree(dict(zip(sorted(weights), rows, strict=True)), part.reshape(len(part), -1), weights)

    def polynomial(self, bases: Sequence[Basis], tolerance: float) -> Polynomial:
        """Return the part that has polynomials, less terms that hold a share `tolerance` of the energy."""
        counts = [len(basis.degrees) for basis in bases]
        values = self.values[(slice(None), *map(slice, counts))].reshape(len(self.values), -1)
        kept = _significant(values, tolerance)
        rows = np.array(np.unravel_index(kept, counts) if counts else np.zeros((0, len(kept)), int)).T
        return TermMatrix(bases, rows, values[:, kept])


def _sums_by_axis(rest: Array, sizes: Sequence[int]) -> list[Array]:
    """Return each component's sums by row of each axis. Summing out one at a time reads the values twice in all."""
    sums = []
    for size in sizes:
        rest = rest.reshape(len(rest), size, -1)
        sums.append(np.einsum("cnr->cn", rest))  # on short axes, this is several times faster than `sum`
        rest = np.einsum("cnr->cr", rest)
    return sums


class Terms:
    def __init__(self, rows: Array, values: Array) -> None:
        self.rows, self.values = rows, values  # by term and axis; by component and term
        self.count = len(rows)

    @cached_property
    def _index(self) -> tuple[list[Array], Array]:
        """For each axis, the terms that are not in its row 0; and for each term, the number of such axes."""
        present = np.not_equal(self.rows.T, 0, order="C")
        return list(map(np.flatnonzero, present)), present.sum(axis=0)

    def energy(self, selection: Selection, averaged: bool) -> Array:
        terms_on, orders = self._index
        # If an axis leaves out its row 0, only its own terms can count.
        terms = next((terms_on[axis] for axis, rows in selection.items() if not rows[0]), np.arange(len(self.rows)))
        if averaged:  # so can those of the selected axes, and the constant
            terms = np.concatenate([*(terms_on[axis] for axis in selection), np.flatnonzero(orders == 0)])
            terms, hits = np.unique(terms, return_counts=True)
            terms = terms[hits >= orders[terms]]
        for axis, rows in selection.items():
            terms = terms[rows[self.rows[terms, axis]]]
        chosen = self.values.take(terms, axis=1)
        return np.square(chosen, out=chosen).sum(axis=1)

    def at(self, rows: Sequence[int]) -> Array:
        return self.values[:, (self.rows == rows).all(axis=1)].sum(axis=1)

    def by_degree(self, weights: Weights) -> Array:
        chosen = np.count_nonzero(self.rows[:, list(weights)], axis=1) == self._index[1]
        for axis, (factors, _) in weights.items():
            chosen &= self.rows[:, axis] < len(factors)
        return _by_degree({axis: self.rows[chosen, axis] for axis in weights}, self.values[:, chosen], weights)

    def polynomial(self, bases: Sequence[Basis], tolerance: float) -> Polynomial:
        inside = np.flatnonzero((self.rows < [len(basis.degrees) for basis in bases]).all(axis=1))
        kept = inside[_significant(self.values[:, inside], tolerance)]
        return TermMatrix(bases, self.rows[kept], self.values[:, kept])


def _by_degree(rows: Mapping[int, Array], values: Array, weights: Weights) -> Array:
    totals = np.zeros(values.shape[1], int)
    for axis, (factors, degrees) in weights.items():
        values, totals = values * factors[rows[axis]], totals + degrees[rows[axis]]
    return np.column_stack([values[:, totals == degree].sum(axis=1) for degree in range(totals.max(initial=0) + 1)])


def _significant(values: Array, tolerance: float) -> Array:
    """Return the terms to keep. The first always is, so that there is one."""
    squares = np.square(values)
    shares = (squares / np.maximum(squares.sum(axis=1, keepdims=True), np.finfo(float).tiny)).max(axis=0)
    ascending = np.sort(shares[1:])  # which is many times faster than finding the order
    dropped = int(np.searchsorted(np.cumsum(ascending), tolerance, side="right"))
    least = ascending[dropped] if dropped < len(ascending) else np.inf
    kept, ties = shares >= least, np.flatnonzero(shares[1:] == least) + 1
    kept[0], kept[ties[: dropped - np.searchsorted(ascending, least)]] = True, False
    return np.flatnonzero(kept)


class Trains:
    """Per component, a core of shape (rank, rows, rank) for each axis; a coefficient is a product of their slices."""

    def __init__(self, cores: list[list[Array]]) -> None:
        self.cores, self.count = cores, sum(core.size for core in cores[0])
        self._environments: dict[tuple[int, bool], tuple[list[Array], list[Array]]] = {}

    def energy(self, selection: Selection, averaged: bool) -> Array:
        first, last = min(selection, default=0), max(selection, default=-1)
        energies = []
        for component, train in enumerate(self.cores):
            before, after = self._environment(component, averaged)
            gram = before[first]
            for axis in range(first, last + 1):
                gram = _advance(gram, train[axis][:, selection.get(axis, slice(1 if averaged else None))])
            energies.append(np.sum(gram * after[last + 1]))
        return np.maximum(energies, 0.0)

    def _environment(self, component: int, averaged: bool) -> tuple[list[Array], list[Array]]:
        """The Gram matrices on either side of each cut, which make every index cost one core instead of all."""
        if (component, averaged) not in self._environments:
            cores = [core[:, :1] if averaged else core for core in self.cores[component]]
            before, after = [np.ones((1, 1))], [np.ones((1, 1))]
            for left, right in zip(cores, reversed(cores), strict=True):
                before.append(_advance(before[-1], left))
                after.append(_advance(after[-1], right.T))
            self._environments[component, averaged] = before, after[::-1]
        return self._environments[component, averaged]

    def at(self, rows: Sequence[int]) -> Array:
        picks = [np.eye(core.shape[1])[:, [row]] for core, row in zip(self.cores[0], rows, strict=True)]
        return contracted(self.cores, picks)[:, 0]

    def by_degree(self, weights: Weights) -> Array:
        sums = []
        for train in self.cores:
            vectors = np.ones((1, 1))  # by total degree so far
            for axis, core in enumerate(train):
                if axis not in weights:
                    vectors = vectors @ core[:, 0]
                    continue
                factors, degrees = weights[axis]
                earlier, vectors = vectors, np.zeros((len(vectors) + degrees.max(), core.shape[2]))
                for row in np.flatnonzero(factors):
                    vectors[degrees[row] : degrees[row] + len(earlier)] += factors[row] * earlier @ core[:, row]
            sums.append(vectors[:, 0])
        return np.array(sums)

    def polynomial(self, bases: Sequence[Basis], tolerance: float) -> Polynomial:
        cut = [[core[:, : len(b.degrees)] for core, b in zip(train, bases, strict=True)] for train in self.cores]
        return TrainProduct(bases, cut)


def _advance(gram: Array, core: Array) -> Array:
    before, rows, after = core.shape
    advanced = (gram @ core.reshape(before, rows * after)).reshape(before * rows, after)
    return core.reshape(before * rows, after).T @ advanced


Coefficients = Tensor | Terms | Trains
