"""One stage's emulator: its runs, the polynomial through them, and that polynomial's error.

Each step's runs check the polynomial of the steps before, to which they were not fitted. The error is the polynomial
that interpolates its misses. The emulator then takes the new runs in too, so it is usually better than its error says.
"""

import math
from typing import Any

import numpy as np

from graphuq.compiler.emulation.effects import ROUNDING
from graphuq.compiler.emulation.stages import Arguments, CostlyStage
from graphuq.ir.graph import Array

EXACT = 1e-10  # a relative error below this is rounding
LUCK = 10  # an error that falls this much faster than in the step before is taken for luck
SLOWEST = 0.8  # the ratio of errors from step to step, where they fall as 1 / runs
SWITCH = 4  # other coordinates take over if they miss the checks by this much less; squeezed ones, if by any less
RATE_SPREAD = 2.5  # the most by which the degrees of two coordinates differ, as a factor
# A smooth function may gain little up to this degree, as Ishigami's does. After it, or after so many runs for each
# coordinate, three times the runs must halve the error.
STALL_DEGREE, STALL_RUNS, STALL_GAIN = 8, (16, 50), 2
UNRESOLVED = 0.1  # while the error is this large, an oscillation or a narrow peak looks like a jump
# How far beyond its region a polynomial may be followed, in widths of the region; the last is 2.6 standard deviations.
REACHES = 2.0 ** np.arange(-12, -1)
OUTERMOST, TRUSTED = 8, 0.3  # it is judged from so many sampled points, and followed while it errs by less than this
MOST_SCALARS = 8  # more results than this are a matrix product


class StageEmulator:
    def __init__(self, stage: CostlyStage, arguments: Arguments) -> None:
        self.stage, self.arguments = stage, arguments
        self.sample, self.coordinates = arguments.sample, arguments.coordinates
        self.design = arguments.design(self.coordinates, squeezed=True)
        self._rivals = [(other, arguments.design(other)) for other in (self.coordinates, *arguments.alternatives)]
        self.values = np.empty((0, 0))  # by run and result
        self.history: list[tuple[int, float]] = []  # runs, and the error relative to the results' spread
        self.checks = 0  # runs of the last step
        self.exhausted = False  # there is no further term
        self._distinct = len(np.unique(self.sample, axis=0)) if self.coordinates.dimension else 1
        self._rates = np.ones(self.coordinates.dimension)
        self._coefficients = self._error = self._reaches = np.empty((0, 0))

    @property
    def runs(self) -> int:
        return len(self.values)

    @property
    def points(self) -> Array:
        return self.sample[self.design.rows]

    @property
    def least_runs(self) -> int:
        """Those of a first fit, and two checks."""
        return min(self.design.next_size() + 2, self._distinct)

    @property
    def stalled(self) -> bool:
        """Whether more runs have stopped paying, as they do at a jump or in noise."""
        earlier = [error for runs, error in self.history if 3 * runs <= self.runs]
        count, (fewest, most) = self.design.dimension, STALL_RUNS
        latest = max((error for _, error in self.history[-2:]), default=0.0)
        least = max(math.comb(count + STALL_DEGREE, count), fewest * count) if latest < UNRESOLVED else math.inf
        return self.runs >= min(least, most * count) and bool(earlier) and STALL_GAIN * latest > max(earlier[-2:])

    def propose(self, most: float) -> Array:
        """Return the arguments of the next step's runs, by row. The first step is a fit and its checks."""
        if not self.runs:
            self.design.extend(self._rates)
        fitted = len(self.design.rows)
        checks = len(self.design.extend(self._rates, most - (fitted - self.runs)))
        self.checks, self.exhausted = checks or self.checks, not checks
        return self.points[self.runs :]

    def take(self, values: Array) -> None:
        self.values = np.vstack([self.values, values]) if self.runs else values
        runs = self.runs
        fitted = runs - max(self.checks, runs // 5)  # a step that was cut short is too small a check by itself
        self._coefficients = self.design.interpolate(self.values)
        self._error = self._coefficients - self.design.interpolate(self.values[:fitted])
        self._rivals = [(coordinates, design) for coordinates, design in self._rivals if design.follow(self.design)]
        for place, (coordinates, design) in enumerate(self._rivals):
            coefficients = design.interpolate(self.values)
            missed = coefficients - design.interpolate(self.values[:fitted])
            if (1 if design.squeezed else SWITCH) * self._relative(missed) < self._relative(self._error):
                self._rivals[place] = self.coordinates, self.design
                self.coordinates, self.design, self._coefficients, self._error = (
                    coordinates,
                    design,
                    coefficients,
                    missed,
                )
        if runs == self._distinct:  # every value of discrete arguments has been run
            self._error, self.exhausted = np.zeros_like(self._error), True
        error, before = self._relative(self._error), [1.0, *(error for _, error in self.history)][-2:]
        self.history.append((runs, error))
        self._reaches = self._trusted_reaches()
        if self.stalled and error > EXACT:
            self._smooth()
        elif len(before) == 2 and error > EXACT:
            lucky = before[1] * min(1, before[1] / max(before[0], EXACT)) / LUCK / error
            self._error *= max(1, lucky, self._still_to_come())
        self._rates = self._decay_rates()

    def _still_to_come(self) -> float:
        """Return the sum of all further steps' changes, over the last one's, if they fall as the latest have."""
        errors = [max(error, EXACT) for _, error in self.history[-4:]]
        ratio = min((errors[-1] / errors[0]) ** (1 / (len(errors) - 1)), SLOWEST)
        return ratio / (1 - ratio)

    def _smooth(self) -> None:
        """An interpolant oscillates about a jump and follows noise, so fewer terms are fitted instead."""
        self._coefficients, misses = self.design.smooth_fit(self.values, self._spread())
        self._error = np.zeros_like(self._coefficients)
        self._error[0] = misses

    def _trusted_reaches(self) -> Array:
        """Return how far the polynomial is followed below and above the region, by coordinate.

        One of high degree soon grows enough there to spoil moments. Its error, beside its own change, shows where.
        """
        z, spread = np.array(self.coordinates(self.sample)), self._spread()
        value, error = (self.design.of_products(c) / spread for c in (self._coefficients, self._error))
        found = np.empty((len(z), 2))
        for axis, ends in enumerate(zip(self.coordinates.lower, self.coordinates.upper, strict=True)):
            distances = np.append(0, REACHES) * (ends[1] - ends[0])
            for side, sign in enumerate((-1, 1)):
                points = np.repeat(z[:, None, np.argsort(-sign * z[axis])[:OUTERMOST]], len(distances), axis=1)
                points[axis] = ends[side] + sign * distances[:, None]
                terms = np.stack(np.broadcast_arrays(*self.design.products(list(points)), points[0])[:-1], axis=-1)
                change, miss = (np.mean(x**2, axis=(1, 2)) ** 0.5 for x in ((terms - terms[0]) @ value, terms @ error))
                trusted = np.logical_and.accumulate(miss <= 2 * miss[0] + TRUSTED * np.maximum(change, 1))
                found[axis, side] = distances[max(trusted.sum() - 1, 1)]
        return found

    def _spread(self) -> Array:
        """Return each result's standard deviation, or else its rounding."""
        spread = np.linalg.norm(self._coefficients[1:], axis=0)
        return np.maximum(spread, ROUNDING * np.maximum(abs(self._coefficients[0]), max(spread.max(), 1e-290)))

    def _relative(self, coefficients: Array) -> float:
        return float(np.linalg.norm(coefficients / self._spread()) / math.sqrt(coefficients.shape[1]))

    def _decay_rates(self) -> Array:
        """Fit how fast the coefficients fall with the degree of each coordinate."""
        terms, sizes = np.array(self.design.terms[1:]), np.linalg.norm(self._coefficients / self._spread(), axis=1)[1:]
        if self.design.dimension < 2 or not sizes.any():
            return self._rates
        matrix = np.column_stack([terms, np.ones(len(terms))])
        rates = np.linalg.lstsq(matrix, -np.log(np.maximum(sizes / sizes.max(), EXACT)), rcond=None)[0][:-1]
        slowest = max(rates.min(), rates.max() / RATE_SPREAD**2, 0.1)
        return np.clip(rates / slowest, 1, RATE_SPREAD)

    def __call__(self, arguments: Any) -> tuple[Any, Any, Any]:
        """Return the results at one traced point, their error, and whether the point is outside the region.

        Beyond its reach, the results go on with their mean slope, all of which counts as error.
        """
        z = self.coordinates(arguments)
        levelled = self.coordinates.levelled(z, self._reaches)
        terms = [*self.design.products(levelled), *(a - b for a, b in zip(z, levelled, strict=True))]
        slopes = self.design.slopes(self._coefficients)
        value, error = (np.vstack([self.design.of_products(c), slopes]) for c in (self._coefficients, self._error))
        return _combined(terms, value), _combined(terms, error), self.arguments.coordinates.outside(arguments)


def _combined(products: list[Any], coefficients: Array) -> Any:
    if coefficients.shape[1] > MOST_SCALARS:
        return np.stack(products) @ coefficients
    return [
        sum(float(c) * product for c, product in zip(column, products, strict=True) if c) for column in coefficients.T
    ]
