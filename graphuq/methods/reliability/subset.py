"""Subset simulation (Au and Beck, 2001), with conditional sampling (Papaioannou, Betz, Zwirglmaier and Straub, 2015).

It may start from a normal distribution that is wider than the true one, which is narrowed once all the points fail.
Those later levels ask only whether a point fails, so they also serve a margin that is flat or that misleads.
"""

import math
from typing import NamedTuple

import numpy as np

from graphuq.ir.graph import Array
from graphuq.methods.reliability.limit_state import Margin

CHAIN = 10  # states of each Markov chain; so each level keeps a tenth of the points
ACCEPTANCE = 0.4
SMALLEST = 1e-16  # the search for a failure ends at this probability
KEPT_SHARE = 0.3  # of the points, in effective size, when the distribution is narrowed
MOST_LEVELS = 200


class Levels(NamedTuple):
    probability: float  # of failure if there are `points`, and otherwise an upper bound on it
    points: Array  # that fail, by row: a correlated sample of the failures
    first: Array  # the first points that were seen to fail
    levels: int
    finished: bool = True  # not cut short by the runs that were allowed


def subset_simulation(
    margin: Margin, dimension: int, size: int, width: float, generator: np.random.Generator, runs: float
) -> Levels:
    """Use `size` points a level and at most so many `runs`. The first level has the standard deviation `width`."""
    points = width * generator.standard_normal((size, dimension))
    values, chains = _defined(margin(points)), _Chains(margin, generator)
    probability, bound, first, is_plain = 1.0, 1.0, points[:0], width == 1
    for level in range(1, MOST_LEVELS):
        failing = values < 0
        first = first if len(first) else points[failing]
        # A count of none allows 3, and chains are worth about a third of as many independent points.
        allowed = (failing.sum() + 3 * math.sqrt(failing.sum() + 1)) * (1 if level == 1 else 3)
        bound = min(bound, probability * allowed / len(points)) if is_plain else 1.0
        threshold = _next_threshold(values)
        kept = values < threshold
        if not kept.any() or (probability < SMALLEST and not len(first)):
            return Levels(bound, points[:0], first, level)
        if threshold == 0 and width == 1:
            return Levels(probability * kept.mean(), points[kept], first, level)
        if (level + 1) * size > runs:
            break
        points, values, probability = points[kept], values[kept], probability * kept.mean()
        weights = np.ones(len(points))
        if threshold == 0:
            width, weights, factor = _narrowed(points, width)
            probability *= factor
        seeds = resampled(weights, size // CHAIN, generator)
        points, values = chains.run(points[seeds], values[seeds], threshold, width, threshold == 0)
    return Levels(bound, points[:0], first, level, False)


def resampled(weights: Array, count: int, generator: np.random.Generator) -> Array:
    """Return `count` positions, by systematic resampling."""
    edges = np.cumsum(weights)
    return edges.searchsorted((np.arange(count) + generator.random()) / count * edges[-1]).clip(max=len(edges) - 1)


def _defined(values: Array) -> Array:
    return np.where(np.isnan(values), np.inf, values)


def _next_threshold(values: Array) -> float:
    """Return the margin below which a tenth of the points lie. Where many are equal, that share may be any."""
    threshold = float(np.partition(values, len(values) // CHAIN)[len(values) // CHAIN])
    if threshold < 0 or (threshold == 0 and values.min() < 0):
        return 0.0
    if threshold == values.min() < values.max():
        return math.nextafter(threshold, math.inf)
    return threshold


def _narrowed(points: Array, width: float) -> tuple[float, Array, float]:
    """Return the next width, the points' weights under it, and the factor by which the probability changes."""
    squares = np.einsum("ij,ij->i", points, points)
    lowest = squares.min()

    def weights(narrower: float) -> Array:
        return np.exp((width**-2 - narrower**-2) * (squares - lowest) / 2)

    narrower = 1.0
    while (found := weights(narrower)).sum() ** 2 < KEPT_SHARE * len(points) * (found @ found):
        narrower = narrower**0.8 * width**0.2
    logarithm = points.shape[1] * math.log(width / narrower) + (width**-2 - narrower**-2) * lowest / 2
    return narrower, found, float(found.mean()) * math.exp(logarithm)


class _Chains:
    """Each kind of move has a step, which is tuned from one state to the next."""

    def __init__(self, margin: Margin, generator: np.random.Generator) -> None:
        self.margin, self.generator, self.steps = margin, generator, {False: 0.6, True: 0.5}

    def run(self, points: Array, values: Array, threshold: float, width: float, radial: bool) -> tuple[Array, Array]:
        """With `radial`, every other move changes only the radius, which in many dimensions is the slowest to mix."""
        states, generator, (count, dimension) = [(points, values)], self.generator, points.shape
        for move in range(1, CHAIN):
            step = self.steps[is_radial := radial and move % 2 == 1]
            if is_radial:
                change = 2 * step / math.sqrt(dimension) * generator.standard_normal(count)
                squares = np.einsum("ij,ij->i", points, points) / width**2
                accepted = generator.exponential(size=count) > squares * np.expm1(2 * change) / 2 - dimension * change
                proposed = points * np.exp(np.where(accepted, change, 0.0))[:, None]
            else:
                proposed = math.sqrt(1 - step**2) * points + step * width * generator.standard_normal(points.shape)
                accepted = np.ones(count, bool)
            found = np.full(count, np.inf)
            if accepted.any():
                found[accepted] = self.margin(proposed[accepted])
            accepted = found < threshold
            self.steps[is_radial] = min(step * math.exp(accepted.mean() - ACCEPTANCE), 1.0)
            points, values = np.where(accepted[:, None], proposed, points), np.where(accepted, found, values)
            states.append((points, values))
        return np.vstack([state[0] for state in states]), np.concatenate([state[1] for state in states])
