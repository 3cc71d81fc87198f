"""A polynomial chaos expansion of one output, and the sensitivities that follow from it."""

import itertools
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from graphuq.ir.graph import Array
from graphuq.probability.germ import Germ
from graphuq.quadrature.basis import Basis
from graphuq.results.coefficients import Coefficients, Tensor, Terms
from graphuq.results.polynomials import Polynomial
from graphuq.threads import serial_blas

ROUNDING = 4 * np.finfo(float).eps
EXACT = 1e-30  # the share of the variance that a surrogate may drop: rounding noise
UNSEEN_SHARE = 1e-12  # of the variance: a smaller Sobol index is rounding
MOST_SUMMED = 16  # axes. A sum over them keeps a tiny total index accurate, but takes the square of their number.
CACHED_VALUES, MOST_VALUES = 1 << 18, 1 << 22  # of a block: two megabytes about fit in a core's cache
FEWEST_POINTS = 256  # in a block, to repay the calls of NumPy


class Expansion:
    """The output is mean + scale × Σ coefficient × polynomial, for each of its flattened components.

    `energy` is the variance in units of scale², by quadrature. It exceeds the sum of the squared coefficients
    where the expansion leaves some of the variation out.
    """

    def __init__(self, bases: Sequence[Basis], coefficients: Coefficients, mean: Array, scale: Array, energy: Array):
        self.bases, self.coefficients, self.mean, self.scale = bases, coefficients, mean, scale
        self.constant = scale * np.sqrt(energy) <= ROUNDING * abs(mean)
        self.energy = np.where(self.constant, 0.0, energy)
        self.std = scale * np.sqrt(self.energy)
        self._divisor = np.where(self.constant, np.nan, self.energy)
        self._axis_of = {variable: axis for axis, basis in enumerate(bases) for variable in basis.variables}
        self._polynomials: dict[float, Polynomial] = {}

    def _share(self, energy: Array | float) -> Array:
        return np.minimum(energy / self._divisor, 1.0)

    def axes_of(self, variables: Collection[int]) -> list[int]:
        return sorted({self._axis_of[variable] for variable in variables if variable in self._axis_of})

    def _split(self, variables: Collection[int]) -> dict[int, tuple[Array, Array]]:
        """For each axis that holds some of the variables: the degrees in those, and in its others."""
        parts, variables = {}, set(variables)
        for axis in self.axes_of(variables):
            basis = self.bases[axis]
            inside = np.array([variable in variables for variable in basis.variables])
            parts[axis] = basis.degrees @ inside, basis.degrees @ ~inside
        return parts

    def closed(self, variables: Collection[int]) -> Array:
        """Return the share of the variance that these variables explain, alone and with each other."""
        rows = {axis: self.bases[axis].rows_where(others == 0) for axis, (_, others) in self._split(variables).items()}
        return self._share(self.coefficients.energy(rows, averaged=True) if rows else 0.0)

    def total(self, variables: Collection[int]) -> Array:
        """Return the share of the variance in which these variables take any part."""
        involved = {axis: self.bases[axis].rows_where(own > 0) for axis, (own, _) in self._split(variables).items()}
        if len(involved) > MOST_SUMMED:
            rest = self.coefficients.energy({axis: ~rows for axis, rows in involved.items()}, averaged=False)
            return self._share(np.maximum(self.coefficients.energy({}, averaged=False) - rest, 0.0))
        energy: Array | float = 0.0
        earlier: dict[int, Array] = {}
        for axis, rows in involved.items():
            energy = energy + self.coefficients.energy(earlier | {axis: rows}, averaged=False)
            earlier[axis] = ~rows
        return self._share(energy)

    def interaction(self, units: Sequence[Sequence[int]]) -> Array:
        """Return the share that needs all of these sets of variables, and no others."""
        if any(self._axis_of.keys().isdisjoint(unit) for unit in units):
            return self._share(0.0)
        subsets = (subset for size in range(len(units)) for subset in itertools.combinations(units, size + 1))
        signed = sum((-1) ** (len(units) - len(s)) * self.closed({v for unit in s for v in unit}) for s in subsets)
        return np.clip(signed, 0.0, 1.0)

    def unexplained(self) -> Array:
        """Return the share of the variance that no polynomial of the expansion holds."""
        truncated = {axis: basis for axis, basis in enumerate(self.bases) if basis.size > len(basis.degrees)}
        rows = {axis: basis.rows_where(np.ones(len(basis.degrees), bool)) for axis, basis in truncated.items()}
        if not rows and isinstance(self.coefficients, Tensor):
            return np.zeros_like(self.mean)
        share = 1 - self._share(self.coefficients.energy(rows, averaged=False))
        return np.where(share > 1e-14, share, 0.0)

    def spectrum(self, axis: int, count: int) -> Array:
        """Return the variance in each of an axis's `count` highest degrees, from the top, in units of scale²."""
        basis = self.bases[axis]
        degrees = basis.degrees.sum(axis=1)
        highest = range(degrees.max(), max(degrees.max() - count, 0), -1)
        rows = [basis.rows_where(degrees == degree, remainder=degree == highest[0]) for degree in highest]
        return np.array([self.coefficients.energy({axis: chosen}, averaged=False) for chosen in rows])

    def coefficient(self, degrees: Mapping[int, int]) -> Array:
        """Return the coefficient of the product of orthonormal polynomials of these degrees, by variable."""
        if not any(degrees.values()):
            return self.mean
        wanted = [[degrees.get(variable, 0) for variable in basis.variables] for basis in self.bases]
        rows = [
            np.flatnonzero((basis.degrees == row).all(axis=1)) for basis, row in zip(self.bases, wanted, strict=True)
        ]
        if not all(map(len, rows)) or any(degree and v not in self._axis_of for v, degree in degrees.items()):
            return np.zeros_like(self.mean)
        return self.scale * self.coefficients.at([int(row[0]) for row in rows])

    def _polynomial(self, tolerance: float) -> Polynomial:
        if tolerance not in self._polynomials:
            self._polynomials[tolerance] = self.coefficients.polynomial(self.bases, tolerance)
        return self._polynomials[tolerance]

    def seconds(self, tolerance: float = EXACT) -> float:
        """Return a rough time of `evaluate` for each point, which comes from the expansion's size and no clock."""
        return 1e-9 * self._polynomial(tolerance).nanoseconds

    def evaluate(self, germ_values: Sequence[Array], points: int, tolerance: float = EXACT, total: int = 0) -> Array:
        """Return values by point and component, given each variable's germ at points that may be some of a `total`."""
        polynomial, values = (
            self._polynomial(tolerance).for_points(max(points, total)),
            np.empty((points, len(self.mean))),
        )
        step = max(CACHED_VALUES // polynomial.width, min(FEWEST_POINTS, MOST_VALUES // polynomial.width), 1)
        with serial_blas():
            for start in range(0, points, step):
                block = slice(start, min(start + step, points))
                values[block] = polynomial.evaluate(germ_values, block).T
        values *= np.where(self.constant, 0.0, self.scale)
        values += self.mean
        return values


def from_terms(germs: Sequence[Germ], degrees: Array, coefficients: Array) -> Expansion:
    """Build an expansion from distinct terms: degrees by term and variable, coefficients by component and term.

    The polynomials are the germs' orthonormal ones.
    """
    constant = ~degrees.any(axis=1)
    used = np.flatnonzero(degrees.any(axis=0)).tolist()
    sizes = (degrees.max(axis=0, initial=0) + 1).tolist()
    bases = [Basis((v,), (germs[v],), np.arange(sizes[v])[:, None], sizes[v]) for v in used]
    values = np.column_stack([np.zeros(len(coefficients)), coefficients[:, ~constant]])
    scale = np.where(values.any(axis=1), abs(values).max(axis=1), 1.0)
    if len(used) < degrees.shape[1]:
        degrees = degrees.take(used, axis=1)
    # With thousands of inputs the degrees are most of a study's memory, so they are not copied needlessly.
    rows = degrees if np.flatnonzero(constant).tolist() == [0] else np.pad(degrees[~constant], ((1, 0), (0, 0)))
    values /= scale[:, None]
    return Expansion(
        bases, Terms(rows, values), coefficients[:, constant].sum(axis=1), scale, np.square(values).sum(axis=1)
    )
