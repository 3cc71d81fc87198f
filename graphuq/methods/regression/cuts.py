"""One term of a cut-HDMR: what one input, or a pair, adds while the others stay at the anchor."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from graphuq.ir.graph import Array
from graphuq.methods.regression.box import FEW_ATOMS, Variable
from graphuq.methods.regression.least_squares import NestedFits, least_squares
from graphuq.methods.regression.pursuit import preconditioner, sparse_fit

CANDIDATES, DISCRETE_CANDIDATES = 6, 1024  # draws for each point, of which the farthest from the others is taken
SPARE = 2  # points beyond the number of terms, after which a cut is not sparse
BATCH_ENDS = 4 ** np.arange(16)  # a pair tests its components in growing batches, until one of them has changed


class Cut:
    """A cut's terms are products of L_n(u) - L_n(anchor), so it vanishes wherever one of its inputs is at the anchor.

    Arrays have the components of all outputs on their last axis. `active` marks those that the cut can affect.
    """

    def __init__(self, positions: tuple[int, ...], box: Sequence[Variable], active: Array, degree: int, seed: int):
        self.positions, self.variables, self.active = positions, [box[p] for p in positions], active
        self.generator = np.random.default_rng([seed, *(p + 1 for p in positions)])
        atoms = [len(v.atoms) if v.discrete else math.inf for v in self.variables]
        self.size = math.prod(count - 1 for count in atoms)  # how many points there are to run
        self.exhaustive = max(atoms) <= FEW_ATOMS and len(positions) == 1
        rows = itertools.product(*(range(1, int(min(degree, count - 1)) + 1) for count in atoms))
        self.degrees = np.array([row for row in rows if sum(row) <= max(degree + 1, len(positions) * FEW_ATOMS)])
        self.anchor = np.array([v.unit(v.anchor) for v in self.variables])
        self.points, self.values = np.empty((0, len(positions))), np.empty((0, len(active)))
        self.misses = np.empty((0, len(active)))  # at each point of an axis, of the fit made before it was run
        self.coefficients = np.zeros((len(self.degrees), len(active)))
        self.confirmed = 0  # how many of the latest points the fit predicted, with no change of its coefficients
        self._is_pair = len(positions) > 1
        self._steps: list[tuple[Array, Array]] = []  # the targets and the slack of each refit
        self._taken = np.zeros(len(active), int)  # how many of the steps each component's fit has been through
        self._order = np.arange(len(active))  # in which components are tested; the latest to change come first

    def units(self, points: Array) -> Array:
        return np.column_stack([v.unit(column) for v, column in zip(self.variables, points.T, strict=True)])

    def matrix(self, points: Array) -> Array:
        product = np.ones((len(points), 1))
        for column, degrees in zip(np.vstack([self.anchor, self.units(points)]).T, self.degrees.T, strict=True):
            polynomials = np.polynomial.legendre.legvander(column, degrees.max())
            product = product * (polynomials[1:] - polynomials[0])[:, degrees]
        return product

    def __call__(self, points: Array) -> Array:
        """Evaluate at points of all the variables."""
        return self.matrix(points[:, self.positions]) @ self.coefficients

    @property
    def complete(self) -> bool:
        return len(self.points) >= self.size

    @property
    def exhausted(self) -> bool:
        return len(self.points) >= len(self.degrees) + SPARE

    def settled(self, confirmations: int) -> bool:
        return self.complete or (self.confirmed >= confirmations and not self.exhaustive)

    def reopen(self, confirmed: int) -> None:
        """Count at most `confirmed` of the confirmations so far, unless the cut already has a point per term."""
        if len(self.points) < len(self.degrees):
            self.confirmed = min(self.confirmed, confirmed)

    def wanted(self, confirmations: int) -> int:
        """Return how many points to run next. The more points a cut has needed, the larger the step."""
        if self.settled(confirmations) or self.exhausted:
            return 0
        if self.exhaustive:
            return int(self.size) - len(self.points)
        if not len(self.points):
            return confirmations + (len(self.positions) == 1)
        return confirmations - self.confirmed if self.confirmed else max(1, len(self.points) // 8)

    def draw(self, count: int) -> Array:
        """Return new Chebyshev points, or fewer if the variables are discrete and have no more."""
        taken = np.arccos(np.clip(self.units(self.points), -1, 1))
        drawn, tries = [], DISCRETE_CANDIDATES if any(v.discrete for v in self.variables) else CANDIDATES
        for _ in range(count):
            candidates = np.column_stack([v.chebyshev(self.generator, tries) for v in self.variables])
            angles = np.arccos(np.clip(self.units(candidates), -1, 1))
            gaps = np.linalg.norm(angles[:, None] - taken, axis=2).min(axis=1, initial=np.inf)
            gaps = np.minimum(gaps, np.abs(angles - np.arccos(np.clip(self.anchor, -1, 1))).min(axis=1))
            fresh = np.flatnonzero(gaps > 0)[:CANDIDATES]
            if not len(fresh):
                self.size = len(taken)
                break
            best = fresh[np.argmax(gaps[fresh])]
            drawn.append(candidates[best])
            taken = np.vstack([taken, angles[best]])
        return np.reshape(drawn, (-1, len(self.positions)))

    def add(self, points: Array, values: Array) -> None:
        self.points, self.values = np.vstack([self.points, points]), np.vstack([self.values, values])

    def refit(self, targets: Array, slack: Array, threshold: Array) -> None:
        """Fit the targets. New points confirm the last fit if it predicted them and no coefficient changes.

        One component that changes settles that, so a pair puts off the linear programs of the others.
        """
        known, steps = len(self._steps[-1][0]) if self._steps else 0, len(self._steps)
        self._steps.append((targets := targets * self.active, slack))
        matrix, weights = self.matrix(self.points), preconditioner(self.units(self.points))
        self.confirmed += len(matrix) - known
        for chosen in np.split(self._order, BATCH_ENDS[len(self._order) > BATCH_ENDS] if self._is_pair else []):
            earlier = self._fitted(chosen, steps, matrix, weights)
            misses = np.abs(targets[known:, chosen] - matrix[known:] @ earlier)
            change = np.abs(np.vstack([misses, self._fitted(chosen, steps + 1, matrix, weights) - earlier])).max(axis=0)
            if not self._is_pair:
                self.misses = np.vstack([self.misses, misses])
            if (changed := change > (threshold + slack)[chosen]).any():
                self.confirmed = 0
                if self._is_pair:
                    self._order = np.concatenate([chosen[changed], self._order[~np.isin(self._order, chosen[changed])]])
                break
        if self.exhausted and not self.confirmed:
            self._lower_degree(matrix * weights[:, None], targets * weights[:, None])
            self._taken[:] = steps + 1

    def finish(self) -> None:
        """Fit the components that were put off. Where the budget has ended the search, the last step is enough."""
        if len(late := np.flatnonzero(self._taken < len(self._steps))):
            if not self.complete:
                self._taken[late] = len(self._steps) - 1
            self._fitted(late, len(self._steps), self.matrix(self.points), preconditioner(self.units(self.points)))

    def _fitted(self, chosen: Array, steps: int, matrix: Array, weights: Array) -> Array:
        """Take some components through the first steps, and return their coefficients. A fit stays while it holds."""
        for step in range(self._taken[chosen].min(), steps):
            (targets, slack), due = self._steps[step], chosen[self._taken[chosen] == step]
            rows, scales = matrix[: len(targets)], weights[: len(targets)]
            stale = due[np.abs(targets[:, due] - rows @ self.coefficients[:, due]).max(axis=0) > slack[due]]
            if len(rows) >= len(self.degrees):
                fit = least_squares(rows * scales[:, None], targets[:, stale] * scales[:, None])
                self.coefficients[:, stale] = fit.coefficients
            elif len(stale):
                term_weights = 1 / self.degrees.prod(axis=1)  # a smooth function's coefficients fall with their degree
                found = sparse_fit(rows * term_weights, targets[:, stale], slack[stale], scales)
                self.coefficients[:, stale] = found * term_weights[:, None]
            self._taken[due] += 1
        return self.coefficients[:, chosen]

    def _lower_degree(self, matrix: Array, targets: Array) -> None:
        """A near-interpolant of a rough function oscillates, so keep the terms with the least leave-one-out error."""
        order = np.argsort(self.degrees.sum(axis=1), kind="stable")
        for component in np.flatnonzero(targets.any(axis=0)):
            fits = NestedFits(matrix[:, order], targets[:, [component]])
            count = 1 + int(np.argmin(fits.errors))
            self.coefficients[:, component] = 0.0
            self.coefficients[order[:count], component] = fits.coefficients(count)[:, 0]

    def error(self, confirmations: int) -> Array:
        """Estimate the largest error, from the latest misses."""
        if self.complete:
            return np.zeros(len(self.active))
        return self.misses[-confirmations * (1 if self.settled(confirmations) else 4) :].max(axis=0, initial=0.0)

    def legendre(self, count: int) -> tuple[Array, Array]:
        """Return the terms as plain products of Legendre polynomials, in `count` variables."""
        used = self.coefficients.any(axis=1)
        degrees, terms, coefficients = self.degrees[used], [], []
        at_anchor = np.polynomial.legendre.legvander(self.anchor, self.degrees.max())
        offsets = -at_anchor[np.arange(len(self.anchor)), degrees]
        for kept in itertools.product((False, True), repeat=len(self.positions)):
            terms.append(np.zeros((len(degrees), count), np.int16))
            terms[-1][:, self.positions] = degrees * kept
            coefficients.append(np.where(kept, 1.0, offsets).prod(axis=1)[:, None] * self.coefficients[used])
        return np.concatenate(terms), np.concatenate(coefficients)
