"""Evaluates an expansion's terms at scattered points, in blocks that fit in the cache: by BLAS, or as native code."""

import math
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from functools import cache, cached_property
from typing import Any, Protocol

import numpy as np

from graphuq.compiler import NativeSums, NativeUnavailableError, Sums
from graphuq.ir.graph import Array
from graphuq.probability.germ import Germ
from graphuq.quadrature.basis import Basis

# The time of one step at one point, in nanoseconds, measured on an x86-64 core with AVX2
DENSE_STEP, SPARSE_STEP, PRODUCT_STEP, RECURRENCE_STEP = 0.07, 1.0, 1.5, 3.0
NATIVE_TERM, NATIVE_STEP = 0.1, 0.4
NATIVE_START = 6e7  # to load LLVM and compile


class Polynomial(Protocol):
    width: int  # its working space per point
    nanoseconds: float  # per point, from its size

    def evaluate(self, germ_values: Sequence[Array], block: slice) -> Array:
        """Return values by component and point, on a block of the columns of the variables' germs."""

    def for_points(self, points: int) -> "Polynomial":
        """Return the form that is quickest for so many points, if none has been compiled yet."""


class _Factors:
    """The polynomials in one variable of which the bases' rows are products. Factor 0 is the constant.

    Variables with the same germ and degree share one recurrence, so a thousand inputs take few calls of NumPy.
    """

    def __init__(self, bases: Sequence[Basis], counts: Sequence[int]) -> None:
        self._variables: dict[tuple[Germ, int], list[int]] = defaultdict(list)
        for basis, count in zip(bases, counts, strict=True):
            highest = basis.degrees[:count].max(axis=0).tolist()
            for variable, germ, degree in zip(basis.variables, basis.germs, highest, strict=True):
                self._variables[germ, degree].append(variable)
        by_degree, self.count = {}, 1
        for (_, degree), variables in self._variables.items():
            for place, variable in enumerate(variables):
                by_degree[variable] = np.append(0, self.count + place + len(variables) * np.arange(degree))
            self.count += degree * len(variables)
        self.of_rows = [  # for each axis, the factors by row and variable
            np.column_stack([by_degree[v][d] for v, d in zip(basis.variables, basis.degrees[:count].T, strict=True)])
            for basis, count in zip(bases, counts, strict=True)
        ]

    def evaluate(self, germ_values: Sequence[Array], block: slice) -> Array:
        parts = [np.ones((1, block.stop - block.start))]
        for (germ, degree), variables in self._variables.items():
            if degree:
                columns = np.array([germ_values[variable][block] for variable in variables])
                parts.append(germ.polynomials(columns, degree)[1:].reshape(-1, columns.shape[1]))
        return np.concatenate(parts)

    def recurrences(self, zero: int) -> tuple[list[int], list[Sums]]:
        """Return the variables, and the steps that compute the factors from them, in the rows after the `zero`."""
        inputs: list[int] = []
        steps, row = [], 1
        for (germ, degree), variables in self._variables.items():
            (a, b), places = germ.recurrence(degree + 1), np.arange(len(variables))
            before = last = 0 * places
            for n in range(degree):  # p[n + 1] = (x - a[n]) / b[n + 1] × p[n] - b[n] / b[n + 1] × p[n - 1]
                new, x = row + places, zero + 1 + len(inputs) + places
                steps.append(_steps(new, zero, 0, [before], [-b[n] / b[n + 1] * bool(n)]))
                steps.append(_steps(new, new, last, [x, 0 * x], [1 / b[n + 1], -a[n] / b[n + 1]]))
                before, last, row = last, new, row + len(variables)
            inputs += variables if degree else []
        return inputs, steps

    def of_terms(self, rows: Array, axes: Array) -> Array:
        """Return the factors of each term, from its rows on some axes. Constant factors come last."""
        tables = [self.of_rows[axis] for axis in axes]
        widest = max((table.shape[1] for table in tables), default=1)
        starts, listed = np.cumsum([0, *map(len, tables)]), np.zeros((sum(map(len, tables)), widest), int)
        for start, table in zip(starts, tables, strict=False):
            listed[start : start + len(table), : table.shape[1]] = table
        terms, places = np.nonzero(rows)
        found = listed[starts[places] + rows[terms, places]]
        terms, found = np.repeat(terms, widest)[found.ravel() > 0], found[found > 0]
        columns = np.arange(len(terms)) - np.searchsorted(terms, terms)
        factors = np.zeros((len(rows), columns.max(initial=0) + 1), int)
        factors[terms, columns] = found
        return factors


class _Products:
    """Multiplies out lists of factors. Each product is a shorter one times a factor, and so takes one step."""

    def __init__(self, lists: Array, factor_count: int) -> None:
        self._first, self.places = np.unique(lists[:, 0], return_inverse=True)  # of the lists, among the products
        self._steps, self.count = [], len(self._first)
        for column in lists.T[1:]:
            longer = np.flatnonzero(column)
            pairs, which = np.unique(self.places[longer] * factor_count + column[longer], return_inverse=True)
            self._steps.append((slice(self.count, self.count + len(pairs)), *np.divmod(pairs, factor_count)))
            self.places[longer], self.count = self.count + which, self.count + len(pairs)

    def evaluate(self, factors: Array) -> Array:
        products = np.empty((self.count, factors.shape[1]))
        # With the default mode, `take` would write to a buffer first.
        factors.take(self._first, axis=0, out=products[: len(self._first)], mode="clip")
        for new, shorter, factor in self._steps:
            products[: new.start].take(shorter, axis=0, out=products[new], mode="clip")
            products[new] *= factors.take(factor, axis=0)
        return products

    def multiplications(self, zero: int, first: int) -> tuple[Array, list[Sums]]:
        """Return the row of each product, and the steps that compute them. New rows begin at the `first`."""
        rows = np.append(self._first, first + np.arange(self.count - len(self._first)))
        return rows, [_steps(rows[new], zero, factor, [rows[shorter]], [1.0]) for new, shorter, factor in self._steps]


def _steps(targets: Array, addends: Any, factors: Any, sources: list[Array], weights: list[float]) -> Sums:
    """Return steps that all have the same weights."""
    _, addends, factors, lengths = np.broadcast_arrays(targets, addends, factors, len(weights))
    return Sums(targets, addends, factors, lengths, np.column_stack(sources).ravel(), np.tile(weights, len(targets)))


class TermMatrix:
    """A list of terms, as a matrix between the products on two parts of the axes.

    That needs about the square root of the space of a points × terms matrix, and most of the work goes to BLAS.
    """

    def __init__(self, bases: Sequence[Basis], rows: Array, values: Array) -> None:
        counts = rows.max(axis=0) + 1
        self._factors, self._components = _Factors(bases, counts.tolist()), len(values)
        left = _cheapest_part(rows, counts, len(values))
        (self._left, i), (self._right, j) = (self._products(rows, np.flatnonzero(part)) for part in (left, ~left))
        lefts, rights = self._left.count, self._right.count
        self._shape = shape = (len(values) * lefts, rights)
        self._values, self._lefts, self._rights = values, i, j
        dense, sparse = DENSE_STEP * math.prod(shape), SPARSE_STEP * values.size
        self._dense = dense < 2 * sparse  # SciPy is slow to import
        self.width = sum(shape) + lefts + self._factors.count
        self.nanoseconds = min(dense, sparse) + RECURRENCE_STEP * self._factors.count
        self.nanoseconds += PRODUCT_STEP * (self._left.count + self._right.count + shape[0])
        self._native_nanoseconds = NATIVE_TERM * values.size + NATIVE_STEP * (self.width + self._factors.count)

    def _entries(self) -> tuple[Array, Array, Array]:
        """Return the matrix's rows, columns and values."""
        rows = np.arange(self._components)[:, None] * self._left.count + self._lefts
        return rows.ravel(), np.tile(self._rights, self._components), self._values.ravel()

    @cached_property
    def _matrix(self) -> Any:
        rows, columns, values = self._entries()
        if self._dense:
            matrix = np.zeros(self._shape)
            matrix[rows, columns] = values
            return matrix
        from scipy.sparse import csr_array

        return csr_array((values, (rows, columns)), self._shape)

    def _products(self, rows: Array, axes: Array) -> tuple[_Products, Array]:
        """Return the distinct products on some axes, and the place of each term among them."""
        _, first, which = np.unique(_hashes(rows, axes), return_index=True, return_inverse=True)
        products = _Products(self._factors.of_terms(rows[np.ix_(first, axes)], axes), self._factors.count)
        return products, products.places[which]

    def evaluate(self, germ_values: Sequence[Array], block: slice) -> Array:
        factors = self._factors.evaluate(germ_values, block)
        sums = (self._matrix @ self._right.evaluate(factors)).reshape(self._components, -1, factors.shape[1])
        return np.einsum("clp,lp->cp", sums, self._left.evaluate(factors))

    def for_points(self, points: int) -> Polynomial:
        if points * self.nanoseconds > NATIVE_START and self._native_nanoseconds < self.nanoseconds / 2:
            with suppress(NativeUnavailableError):
                return self._compiled
        return self

    @cached_property
    def _compiled(self) -> Polynomial:
        """The same products and sums, on a few points at a time and with only the entries of the matrix."""
        zero = self._factors.count
        variables, steps = self._factors.recurrences(zero)
        lefts, left_steps = self._left.multiplications(zero, first := zero + 1 + len(variables))
        rights, right_steps = self._right.multiplications(zero, first := first + self._left.count)
        outputs = first + self._right.count + np.arange(self._components)
        rows, columns, values = self._entries()
        order, (used, lengths) = np.argsort(rows, kind="stable"), np.unique(rows, return_counts=True)
        targets = outputs[used // len(lefts)]  # each component's first sum starts from 0, and its others add to that
        addends = np.where(np.diff(targets, prepend=0), zero, targets)
        sums = Sums(targets, addends, lefts[used % len(lefts)], lengths, rights[columns[order]], values[order])
        table = Sums(*map(np.concatenate, zip(*steps, *left_steps, *right_steps, sums, strict=True)))
        code = NativeSums(table, outputs[-1] + 1, zero + 1 + np.arange(len(variables)), outputs)
        return _Compiled(code, variables, len(variables) + len(outputs), self._native_nanoseconds)


class _Compiled:
    def __init__(self, code: NativeSums, variables: list[int], width: int, nanoseconds: float) -> None:
        self._code, self._variables, self.width, self.nanoseconds = code, variables, width, nanoseconds

    def evaluate(self, germ_values: Sequence[Array], block: slice) -> Array:
        return self._code([germ_values[variable][block] for variable in self._variables], block.stop - block.start)

    def for_points(self, points: int) -> Polynomial:
        return self


@cache
def hash_form(length: int) -> Array:
    """Return a random linear form that hashes a term's degrees. Two hashes collide with a chance of 1 in 2⁵⁰."""
    return np.random.default_rng(0).integers(-(2**62), 2**62, length) | 1


def _hashes(rows: Array, axes: Array) -> Array:
    form = np.zeros(rows.shape[1], np.int64)
    form[axes] = hash_form(len(form))[axes]
    return np.einsum("ta,a->t", rows, form)  # matmul would first copy narrow integers to wide ones


def _cheapest_part(rows: Array, counts: Array, components: int) -> Array:
    """Mark the axes of the matrix's rows: none, the longest, or the first half."""
    axes, logs = np.arange(len(counts)), np.cumsum(np.log([1, *counts]))
    candidates = [axes < 0, axes == np.argmax([*counts, 0]), axes < np.argmin(abs(2 * logs - logs[-1]))]

    def nanoseconds(part: Array) -> float:
        # np.unique hashes where it returns only values, which for millions of them is far slower than sorting.
        ordered = (np.sort(_hashes(rows, axes[chosen])) for chosen in (part, ~part))
        lefts, rights = (1 + int(np.count_nonzero(np.diff(hashes))) for hashes in ordered)
        sums = components * min(DENSE_STEP * lefts * rights, SPARSE_STEP * len(rows))
        return sums + PRODUCT_STEP * (lefts + rights + components * lefts)

    return min(candidates, key=nanoseconds)


class TrainProduct:
    """Tensor trains, contracted core by core. `cores` is by component and axis."""

    def __init__(self, bases: Sequence[Basis], cores: Sequence[Sequence[Array]]) -> None:
        self._cores, self._factors = cores, _Factors(bases, [len(basis.degrees) for basis in bases])
        rows = sum(table.size for table in self._factors.of_rows)
        spreads = [core.size // len(core) for train in cores for core in train]
        self.width = max(spreads) + len(cores) + rows + self._factors.count
        self.nanoseconds = RECURRENCE_STEP * self._factors.count + PRODUCT_STEP * (rows + sum(spreads))

    def evaluate(self, germ_values: Sequence[Array], block: slice) -> Array:
        factors = self._factors.evaluate(germ_values, block)
        return contracted(self._cores, [factors[table].prod(axis=1) for table in self._factors.of_rows])

    def for_points(self, points: int) -> Polynomial:
        return self


def contracted(trains: Sequence[Sequence[Array]], bases: Sequence[Array]) -> Array:
    """Return values by train and point, given each axis's basis by row and point."""
    points = bases[0].shape[1]
    values = np.empty((len(trains), points))
    for component, train in enumerate(trains):
        vectors = np.ones((1, points))
        for core, basis in zip(train, bases, strict=True):
            spread = (core.reshape(len(core), -1).T @ vectors).reshape(*core.shape[1:], points)
            vectors = np.einsum("nrp,np->rp", spread, basis)
        values[component] = vectors[0]
    return values
