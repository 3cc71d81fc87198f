"""Limit states with known probabilities of failure. Each function returns a margin, and fails below zero.

Each probability is a closed form, or an integral in one or two variables.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import graphuq as gq


class Case(NamedTuple):
    function: Callable[..., Any]
    inputs: dict[str, Any]
    probability: Callable[[Any], float]  # takes scipy.stats, which a first call must not find imported
    tuned: bool = False  # whether the method's constants were chosen on it
    correlation: dict | None = None

    def model(self, solver: bool = False) -> gq.Model:
        function = self.function
        if solver:
            run = gq.external(self.function, cost=60)

            def function(**inputs):
                return run(**inputs)

        return gq.Model(function, self.inputs, correlation=self.correlation)

    def exact(self) -> float:
        from scipy import stats

        return float(self.probability(stats))


def normals(count):
    return {"u": [gq.Normal(0, 1)] * count}


def mean_of(law, function, lower, upper):
    x = np.linspace(lower, upper, 400_001)
    return np.trapezoid(law.pdf(x) * function(x), x)


def four_branch(a, b):
    bowl, diagonal, offset = 3 + 0.1 * (a - b) ** 2, (a + b) / np.sqrt(2), 6 / np.sqrt(2)
    return np.minimum(bowl - np.abs(diagonal), offset - np.abs(a - b))


def many_loads(loads):
    return 50 - np.sum(loads)


def tie_rod(strength, diameter, load):
    return strength * np.pi * diameter**2 / 4 - load


def lognormal(median, sigma):
    return gq.LogNormal(mu=math.log(median), sigma=sigma)


def paraboloid(count, index, curvature, tuned=False):
    """It bends away from the origin if `curvature` is positive, and lies across the axes."""

    def function(u):
        along = np.sum(u) / math.sqrt(count)
        return index - along + curvature * (np.sum(u**2) - along**2) / 2

    def probability(s):
        return mean_of(s.chi(count - 1), lambda r: s.norm.sf(index + curvature * r**2 / 2), 0, 25)

    return Case(function, normals(count), probability, tuned)


def ring(count, radius, tuned=False):
    return Case(lambda u: radius**2 - np.sum(u**2), normals(count), lambda s: s.chi(count).sf(radius), tuned)


def step(count, index, tuned=False):
    def function(u):
        return np.where(np.sum(u) > index * math.sqrt(count), -1.0, 1.0)

    return Case(function, normals(count), lambda s: s.norm.sf(index), tuned)


def weakest(count, index, tuned=False):
    def probability(s):
        return -math.expm1(count * s.norm.logcdf(index))

    return Case(lambda u: index - np.max(u), normals(count), probability, tuned)


def parallel(count, index, tuned=False):
    return Case(lambda u: index - np.min(u), normals(count), lambda s: s.norm.sf(index) ** count, tuned)


def hidden(count, tuned=False):
    """The margin leads to the lesser of two regions, and gives no sign of the other until it is near (Breitung)."""

    def function(u):
        return np.minimum(5 - u[0], 20 * (4 - u[1]))

    return Case(function, normals(count), lambda s: 1 - s.norm.cdf(5) * s.norm.cdf(4), tuned)


UNIT = gq.Normal(0, 1)
CASES = {
    "four_branch": Case(
        four_branch,
        {"a": UNIT, "b": UNIT},
        lambda s: 2 * s.norm.sf(3) + mean_of(s.norm, lambda v: 2 * s.norm.sf(3 + 0.2 * v**2), -3, 3),
        True,
    ),
    "many_loads": Case(many_loads, {"loads": [UNIT] * 100}, lambda s: s.norm.sf(5), True),
    "tie_rod": Case(
        tie_rod,
        {"strength": lognormal(400e6, 0.08), "diameter": lognormal(0.02, 0.02), "load": lognormal(50e3, 0.14)},
        lambda s: s.norm.sf(math.log(400e6 * math.pi * 1e-4 / 50e3) / math.hypot(0.08, 0.04, 0.14)),
        True,
    ),
    "convex_8": paraboloid(8, 3, 0.4, True),
    "concave_8": paraboloid(8, 5, -0.25, True),
    "wavy_8": Case(
        lambda u: np.exp(0.3 * (4 + np.sin(1.5 * u[1]) + 0.15 * np.sum(u[2:] ** 2))) - np.exp(0.3 * u[0] + 0.3),
        normals(8),
        lambda s: np.sum(
            s.norm.pdf(v := np.linspace(-8, 8, 401)[:, None])
            * s.chi(6).pdf(r := np.linspace(0, 12, 601))
            * s.norm.sf(3 + np.sin(1.5 * v) + 0.15 * r**2)
            * (0.04 * 0.02)
        ),
        True,
    ),
    "ring_2": ring(2, 6, True),
    "ring_50": ring(50, 11, True),
    "step_10": step(10, 5, True),
    "weakest_60": weakest(60, 5.5, True),
    "parallel_6": parallel(6, 1.5, True),
    "hidden_2": hidden(2, True),
}
