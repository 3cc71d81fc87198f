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


def curved(count, height, tuned=False):
    """A surface of revolution about the diagonal. `height` takes the squared distance from that axis."""

    def function(u):
        along = np.sum(u) / math.sqrt(count)
        return height(np.sum((u - np.mean(u)) ** 2)) - along

    def probability(s):
        return mean_of(s.chi(count - 1), lambda r: s.norm.sf(height(r**2)), 0, 25)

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
    """The margin leads to the lesser of two regions, and gives no sign of the other until it is near."""

    def function(u):
        first, second = (np.sum(half) / math.sqrt(count / 2) for half in (u[::2], u[1::2]))
        return np.minimum(5 - first, 20 * (4 - second))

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
    "convex_8": curved(8, lambda square: 3 + 0.2 * square, True),
    "concave_8": curved(8, lambda square: 5 - 0.125 * square, True),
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
    "curved_8": curved(8, lambda square: 1.5 + 2 * np.log(1 + square / 2), True),
    "funnel_8": curved(8, lambda square: 1 + 1.2 * np.sqrt(1 + square), True),
    "flared_8": curved(8, lambda square: 2 + 0.6 * square**0.7),
    "dome_5": curved(5, lambda square: 3 + 2 * np.exp(-square / 12)),
    "convex_40": curved(40, lambda square: 3 + 0.05 * square),
    "saddle_2": Case(
        lambda u: 14 - u[0] * u[1], normals(2), lambda s: 2 * mean_of(s.norm, lambda x: s.norm.sf(14 / x), 1e-3, 12)
    ),
    "ball_4": Case(lambda u: np.sum((u - 2.5) ** 2) - 2.25, normals(4), lambda s: s.ncx2(4, 25).cdf(2.25)),
    "ring_6": ring(6, 7.5),
    "series_4": Case(
        lambda u: np.min((np.array([4.4, 4.6, 4.5, 4.8]) - u) * np.array([1, 3, 0.5, 2])),
        normals(4),
        lambda s: 1 - np.prod(s.norm.cdf([4.4, 4.6, 4.5, 4.8])),
        True,
    ),
    "parallel_2": parallel(2, 3, True),
    "step_3": step(3, 4),
    "hidden_12": hidden(12, True),
    "weibull_gumbel": Case(
        lambda strength, load: strength - load,
        {"strength": gq.Weibull(shape=14, scale=10), "load": gq.Gumbel(location=2, scale=0.3)},
        lambda s: mean_of(s.weibull_min(14, scale=10), s.gumbel_r(2, 0.3).sf, 0, 15),
    ),
    "waits_10": Case(
        lambda t: 45 - np.sum(t), {"t": [gq.Exponential(mean=1)] * 10}, lambda s: s.gamma(10).sf(45), True
    ),
    "copula_3": Case(
        lambda a, b, c: 1 - a * b / c / math.exp(6.3),
        dict.fromkeys("abc", lognormal(1, 0.5)),
        lambda s: s.norm.sf(6.3 / (0.5 * math.sqrt(3 + 2 * 0.6 - 2 * 0.3))),
        True,
        correlation={("a", "b"): 0.6, ("a", "c"): 0.3},
    ),
    "trucks": Case(
        lambda count, weight, strength: strength - count * weight,
        {
            "count": gq.Discrete([1, 2, 3], [0.98, 0.0199, 1e-4]),
            "weight": gq.Normal(30, 4),
            "strength": gq.Normal(110, 9),
        },
        lambda s: s.norm.sf((110 - 30 * (n := np.arange(1, 4))) / np.hypot(9, 4 * n)) @ [0.98, 0.0199, 1e-4],
    ),
}
