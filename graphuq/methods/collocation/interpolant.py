"""The combination of tensor interpolants, held as a chaos expansion that grows by one subgrid at a time.

Adding an index adds its hierarchical surplus: the mixed difference of the interpolants at its corners. The sum of the
surpluses is the combination technique's sum. Nodes are nested, so each point brings exactly one new polynomial.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from graphuq.ir.graph import Array
from graphuq.methods.collocation.blocks import Nodes, grid_places
from graphuq.methods.collocation.budget import Budget, StudyStopped
from graphuq.methods.collocation.indices import Index, parents, split
from graphuq.results.expansion import Expansion, from_terms
from graphuq.threads import serial_blas

ROUNDING = 8 * np.finfo(float).eps


class GrowingArray:
    """An array that grows with rows of zeros as they are asked for."""

    def __init__(self, *shape: int, dtype: type = float) -> None:
        self._array: Array = np.zeros((1, *shape), dtype)

    def upto(self, count: int) -> Array:
        if count > len(self._array):
            further = np.zeros((2 * count - len(self._array), *self._array.shape[1:]), self._array.dtype)
            self._array = np.concatenate([self._array, further])
        return self._array[:count]


class Interpolant:
    """`surpluses` has three numbers for each index and component: the surplus's mean, its standard deviation, and its
    covariance with the earlier sum divided by that deviation. All are in the output's units, so no square overflows.
    """

    def __init__(self, budget: Budget) -> None:
        self.budget, self.variables = budget, budget.fidelities.variables
        self.nodes: Nodes = budget.nodes
        self.width = budget.fidelities.width
        self.numbers: dict[Index, int] = {}
        self.indices: list[Index] = []
        self.terms = 1
        self._slots: dict[Index, Array] = {(): np.zeros((), int)}  # by subgrid: the rows of its points and terms
        self._first: dict[Index, int] = {(): 0}  # by subgrid: the row of the first point that it adds
        self._degrees, self._coefficients = GrowingArray(self.variables, dtype=np.int16), GrowingArray(self.width)
        self._surpluses, self._added_work = GrowingArray(3, self.width), GrowingArray()
        self._values: dict[Index, GrowingArray] = {}  # by fidelity: mixed differences, minus the one at the centre
        self._parts: dict[Index, GrowingArray] = {}  # by fidelity: its share of the coefficients
        self._centres: dict[Index, Array] = {}

    @property
    def centre(self) -> Array:
        return self._centres[()]

    @property
    def fidelities(self) -> list[Index]:
        return list(self._centres)

    @property
    def degrees(self) -> Array:
        return self._degrees.upto(self.terms)

    @property
    def surpluses(self) -> Array:
        return self._surpluses.upto(len(self.indices))

    @property
    def added_work(self) -> Array:
        return self._added_work.upto(len(self.indices))

    def coefficients(self, alpha: Index | None = None) -> Array:
        """Return the coefficients by term and component: of the whole sum, or of one fidelity's surpluses."""
        return (self._coefficients if alpha is None else self._parts[alpha]).upto(self.terms)

    def moments(self) -> tuple[Array, Array]:
        coefficients = self.coefficients()
        return coefficients[0].copy(), norms(coefficients[1:])

    def expansion(self, coefficients: Array) -> Expansion:
        used: Any = self.degrees.any(axis=0)
        germs: list = [self.nodes[variable].germ if used[variable] else None for variable in range(self.variables)]
        kept: Any = coefficients.any(axis=1)
        kept[0] = True
        return from_terms(germs, self.degrees if kept.all() else self.degrees[kept], coefficients[kept].T)

    def extend(self, indices: Sequence[Index]) -> None:
        """Add indices, each listed after its parents, for as long as the budget lasts."""
        requests = [split(index, self.variables) for index in indices]
        count = self.budget.evaluate(requests)
        with serial_blas():
            for index, request in zip(indices[:count], requests, strict=False):
                self._add(index, *request)
        if count < len(indices):
            raise StudyStopped

    def _add(self, index: Index, alpha: Index, beta: Index) -> None:
        new, number = self.budget.difference(alpha, beta), len(self.indices)
        self.numbers[index] = number
        self.indices.append(index)
        self.added_work[number] = self.budget.added_work[alpha, beta]
        if not beta:
            self._centres[alpha] = new[0]
            self._values[alpha], self._parts[alpha] = GrowingArray(self.width), GrowingArray(self.width)
            slots, surplus, end = np.zeros(1, int), new, 1
        else:
            slots = (self._slots[beta] if beta in self._slots else self._new_slots(beta)).ravel()
            end = self._first[beta] + len(new)
            values = self._values[alpha].upto(end)
            values[self._first[beta] :] = new - self._centres[alpha]
            surplus = values[slots]
            for variable, level in beta:  # eq 36, one axis at a time; each product moves its axis to the end
                matrix = self.nodes[variable].difference(level)
                surplus = (matrix @ surplus.reshape(len(matrix), -1)).T
            surplus = surplus.reshape(self.width, -1).T
        coefficients = self.coefficients()
        earlier, spread = coefficients[slots], norms(surplus[1:])
        direction = surplus[1:] / np.where(spread > 0, spread, 1.0)
        self.surpluses[number] = surplus[0], spread, (direction * earlier[1:]).sum(axis=0)
        coefficients[slots] = earlier + surplus
        self._parts[alpha].upto(end)[slots] += surplus

    def _new_slots(self, beta: Index) -> Array:
        sizes = [self.nodes[variable].sizes[level] for variable, level in beta]
        older = [self.nodes[variable].sizes[level - 1] for variable, level in beta]
        slots, shape = np.empty(sizes, int), self.nodes.shape(beta)
        for axis, (parent, old) in enumerate(zip(parents(beta), older, strict=True)):
            place = slots[(slice(None),) * axis + (slice(old),)]
            place[...] = self._slots[parent].reshape(place.shape)
        first = self._first[beta] = self.terms
        self.terms += math.prod(shape)
        slots[tuple([slice(old, None) for old in older])] = np.arange(first, self.terms).reshape(shape)
        self.degrees[first:, [variable for variable, _ in beta]] = grid_places(shape).T + older
        self._slots[beta] = slots
        return slots


def norms(rows: Array) -> Array:
    """Return the root of the sum of squares of each column."""
    with np.errstate(over="ignore", under="ignore"):
        found: Array = np.sqrt(np.einsum("ij,ij->j", rows, rows))
    if not 1e-140 < found.min(initial=1.0) <= found.max(initial=1.0) < 1e140:  # hypot is safe, but far slower
        extreme = (found <= 1e-140) | (found >= 1e140)
        found[extreme] = np.hypot.reduce(rows[:, extreme], axis=0, initial=0.0)
    return found
