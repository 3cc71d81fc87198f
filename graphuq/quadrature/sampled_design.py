"""Nested interpolation points and polynomials for a distribution that is known only by a sample.

Products of each coordinate's polynomials are made orthonormal on the sample. Points are rows of the sample, chosen by
LU factorisation with weighted row pivoting, which gives a weighted Leja sequence (Jakeman, Franzelin, Narayan, Eldred
and Pflüger, 2019).
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from graphuq.ir.graph import Array
from graphuq.quadrature.coordinates import Coordinates

Degrees = tuple[int, ...]

HIGHEST_DEGREE = 40  # in one coordinate; a sample of a few thousand points does not resolve more
TAIL_PREFERENCE = 0.3  # a solver may fail at a rare point, so one is run only where it is much the better choice
DEPENDENT = 1e-7  # a term of which less than this share is new adds only rounding
SQUEEZE = 3.0  # standard deviations: tanh(z / 3) is nearly linear for most points, and nearly flat at the region's edge
END = 0.005  # the probability of an end that must hold a run: beyond 2.6 standard deviations, where solvers still work
MOST_ENDS = 8  # arguments; the elements of a longer array share the ends of its coordinates
LEAST_PIVOT = 0.1  # of the largest, as is usual in threshold pivoting


def regions_to_visit(sample: Array, weights: Array, coordinates: Coordinates) -> Array:
    """Return the parts of a sample that must each hold a run, as masks by region and row.

    A solver that is a simple polynomial up to a threshold, as up to yield or stall, passes every check in the middle.
    So runs must reach both ends of each argument, coordinate and diagonal between two, and every discrete value.
    """
    z = coordinates(sample)
    diagonals = [a + sign * b for a, b in itertools.combinations(z, 2) for sign in (1, -1)]
    regions = [sample[:, place] == atom for place, atoms in coordinates.atoms.items() for atom in atoms]
    for values in [*z, *diagonals, *(sample.T if sample.shape[1] <= MOST_ENDS else ())]:
        lower, upper = np.quantile(values, [END, 1 - END], weights=weights, method="inverted_cdf")
        regions += [values <= lower, values >= upper]
    return np.array([region for region in regions if region.any()], bool).reshape(-1, len(sample))


class SampledDesign:
    """Point i and term i are added together, so the first n of each make an interpolation."""

    def __init__(self, coordinates: Sequence[Array], weights: Array, core: int, regions: Array, squeezed: bool) -> None:
        """The sample's rows after the first `core` lie in its tails. Points go first to `regions` that have none.

        If `squeezed`, the polynomials are in a tanh of each coordinate, which draws the tails in. Plain ones of high
        degree converge slowly on a normal sample, and grow vast between the few points of its tails.
        """
        count, self._regions, self.squeezed = len(weights), regions, squeezed
        coordinates = self._mapped(coordinates)
        self._roots = np.sqrt(count * weights / weights.sum())
        self._preference = np.where(np.arange(count) < core, 1.0, TAIL_PREFERENCE)
        self.dimension = len(coordinates)
        self.terms: list[Degrees] = []
        self.rows: list[int] = []  # of the sample
        self._recurrences = [_recurrence(column, self._roots) for column in coordinates]
        self._tables = [_polynomials(z, pairs) for z, pairs in zip(coordinates, self._recurrences, strict=True)]
        self._orthonormal = np.empty((count, 0))  # at the sample and times its `_roots`, by term
        self._triangle = np.empty((0, 0))  # the products are the orthonormal polynomials times this

    def _mapped(self, coordinates: Sequence[Any]) -> Sequence[Any]:
        return [np.tanh(z * (1 / SQUEEZE)) for z in coordinates] if self.squeezed else coordinates

    @property
    def unvisited(self) -> Array:
        return self._regions[~self._regions[:, self.rows].any(axis=1)]

    def next_size(self) -> int:
        """A step adds a degree in few dimensions, and half as many points again in more."""
        count = len(self.terms)
        if not count:
            return max(self.dimension + 1, 3)
        front = math.ceil(self.dimension * count ** (1 - 1 / max(self.dimension, 1))) + 1
        whole = len(self._margin(self.terms, set()))
        return max(min(whole, front, max(self.dimension + 1, count // 2 + 2)), count // 4, 2)

    def extend(self, rates: Array, most: float = math.inf) -> list[int]:
        """Add a step, of `most` points at most, and return their rows. A coordinate of low rate gets high degrees."""
        size, count = self.next_size(), len(self.terms)
        # The weights come from a larger space, which keeps the points from the very ends of the sample.
        terms, basis, triangle = self._grown(rates, count + 2 * size)
        weights = self._preference / np.linalg.norm(basis, axis=1)
        old, new = basis[:, :count], basis[:, count : count + int(min(size, most))]
        residuals = (new - old @ np.linalg.solve(old[self.rows], new[self.rows])) * weights[:, None]
        for column in range(new.shape[1]):
            pivots = abs(residuals[:, column]).round(12)
            visits = self.unvisited.sum(axis=0) * (pivots >= LEAST_PIVOT * pivots.max()) * (count > 0)
            row = int(np.argmax(pivots * (visits == visits.max())))
            residuals = residuals - np.outer(residuals[:, column], residuals[row] / residuals[row, column])
            self.rows.append(row)
        end = len(self.rows)
        self.terms, self._orthonormal, self._triangle = terms[:end], basis[:, :end], triangle[:end, :end]
        return self.rows[count:]

    def follow(self, other: "SampledDesign") -> bool:
        """Take the terms and points of a design in other coordinates. Tell whether they interpolate in these too."""
        added = other.terms[len(self.terms) :]
        if any(degree > len(pairs) for term in added for degree, pairs in zip(term, self._recurrences, strict=True)):
            return False
        self.terms, self._orthonormal, self._triangle = self._grown(np.ones(self.dimension), len(other.terms), added)
        self.rows = list(other.rows)
        return self.terms == other.terms

    def _margin(self, terms: Sequence[Degrees], rejected: set[Degrees]) -> set[Degrees]:
        def moved(term: Degrees, axis: int, step: int) -> Degrees:
            return (*term[:axis], term[axis] + step, *term[axis + 1 :])

        present, axes = set(terms), range(self.dimension)
        above = {moved(t, a, 1) for t in terms for a in axes if t[a] < len(self._recurrences[a])}
        found = {t for t in above - present - rejected if all(moved(t, a, -1) in present for a in axes if t[a])}
        return found if terms else {(0,) * self.dimension}

    def _grown(self, rates: Array, size: int, first: Sequence[Degrees] = ()) -> tuple[list[Degrees], Array, Array]:
        """Return up to `size` terms, with their orthonormal polynomials and its triangle, by Gram and Schmidt."""
        terms, rejected, (points, count) = list(self.terms), set[Degrees](), self._orthonormal.shape
        basis, triangle = np.zeros((points, size), order="F"), np.zeros((size, size))
        basis[:, :count], triangle[:count, :count] = self._orthonormal, self._triangle
        waiting = list(first)
        while len(terms) < size:
            if not waiting:  # a few terms at a time, since the margin is slow to find
                margin = sorted(self._margin(terms, rejected), key=lambda term: (round(float(rates @ term), 9), term))
                if not (waiting := margin[: 1 + len(terms) // 16]):
                    break
            term, place = waiting.pop(0), len(terms)
            column = self._roots * _product(self._tables, term)
            norm, projection = np.linalg.norm(column), np.zeros(place)
            for _ in range(2):  # the second pass removes the rounding of the first
                step = basis[:, :place].T @ column / points
                column, projection = column - basis[:, :place] @ step, projection + step
            if (left := float(np.linalg.norm(column))) <= DEPENDENT * norm:
                rejected.add(term)
                continue
            triangle[:place, place], triangle[place, place] = projection, left / math.sqrt(points)
            basis[:, place] = column / triangle[place, place]
            terms.append(term)
        return terms, basis[:, : len(terms)], triangle

    def interpolate(self, values: Array) -> Array:
        """Take the values of the first runs. Return orthonormal coefficients, by term and component."""
        rows = self.rows[: len(values)]
        matrix = self._orthonormal[rows, : len(rows)] / self._roots[rows, None]
        weights = 1 / np.linalg.norm(matrix, axis=1, keepdims=True)
        coefficients = np.zeros((len(self.terms), values.shape[1]))
        coefficients[: len(rows)] = np.linalg.lstsq(matrix * weights, (values - values[0]) * weights, rcond=None)[0]
        coefficients[0] += values[0]
        return coefficients

    def smooth_fit(self, values: Array, scale: Array) -> tuple[Array, Array]:
        """Fit as many terms as predict left-out runs best. Return their coefficients, and the root mean square miss.

        The runs are weighted by the Christoffel function, and so stand for the distribution.
        """
        matrix = self._orthonormal[self.rows] / self._roots[self.rows, None]
        weights = 1 / np.linalg.norm(matrix, axis=1, keepdims=True)
        (q, r), targets = np.linalg.qr(matrix * weights), (values - values[0]) * weights
        projections, residuals, leverage, misses = q.T @ targets, targets, np.zeros((len(values), 1)), []
        for term in range(2 * len(values) // 3):
            residuals, leverage = residuals - np.outer(q[:, term], projections[term]), leverage + q[:, [term]] ** 2
            misses.append(np.linalg.norm(residuals / np.maximum(1 - leverage, 1e-9), axis=0) / np.linalg.norm(weights))
        count = 2 + int(np.argmin(np.linalg.norm(misses / scale, axis=1)[1:]))  # errors are shares of a spread
        coefficients = np.zeros((len(self.terms), values.shape[1]))
        coefficients[:count] = np.linalg.solve(r[:count, :count], projections[:count])
        coefficients[0] += values[0]
        return coefficients, misses[count - 1]

    def of_products(self, coefficients: Array) -> Array:
        """Convert orthonormal coefficients to those of `products`."""
        return np.linalg.solve(self._triangle, coefficients)

    def slopes(self, coefficients: Array) -> Array:
        """Return the slopes of the nearest linear function, by coordinate. Each has about unit variance."""
        linear = [self._roots * table[1] for table in self._tables]
        moments = np.reshape(linear, (-1, len(self._roots))) @ self._orthonormal[:, 1:] / len(self._roots)
        return moments @ coefficients[1:]

    def products(self, coordinates: Sequence[Any]) -> list[Any]:
        """Return each term at a point, which may be traced."""
        reach = zip(self._mapped(coordinates), self._recurrences, np.max(self.terms, axis=0), strict=True)
        tables = [_polynomials(z, pairs[: int(degree)]) for z, pairs, degree in reach]
        return [_product(tables, term) for term in self.terms]


def _product(tables: Sequence[Sequence[Any]], term: Degrees) -> Any:
    return math.prod((table[degree] for table, degree in zip(tables, term, strict=True) if degree), start=1.0)


def _recurrence(z: Array, roots: Array) -> list[tuple[float, float]]:
    """Return the three-term recurrence of a sample's orthonormal polynomials, by Stieltjes' procedure."""
    pairs: list[tuple[float, float]] = []
    before, now, norm = np.zeros_like(z), roots, 0.0
    for _ in range(min(HIGHEST_DEGREE, len(np.unique(z.round(9))) - 1)):
        centre = float(np.mean(z * now**2))
        following = (z - centre) * now - norm * before
        if (norm := math.sqrt(np.mean(following**2))) < DEPENDENT:
            break
        before, now = now, following / norm
        pairs.append((centre, norm))
    return pairs


def _polynomials(z: Any, recurrence: Sequence[tuple[float, float]]) -> list[Any]:
    values, earlier = [0.0, 1.0], 0.0
    for centre, norm in recurrence:
        values.append(((z - centre) * values[-1] - earlier * values[-2]) * (1 / norm))
        earlier = norm
    return values[1:]
